import { describe, expect, test } from '@jest/globals';
import { RemovalPolicy, Stack } from 'aws-cdk-lib';
import { Template } from 'aws-cdk-lib/assertions';
import { LambdaAction, SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import { Key } from 'aws-cdk-lib/aws-kms';
import { Code, Function as LambdaFunction, Runtime } from 'aws-cdk-lib/aws-lambda';
import { Topic } from 'aws-cdk-lib/aws-sns';
import { IdempotencyMonitoring, IdempotencyTable } from '../lib/index.ts';

const addFunction = (stack) =>
  new LambdaFunction(stack, 'Fn', {
    runtime: Runtime.NODEJS_24_X,
    handler: 'index.handler',
    code: Code.fromInline('//'),
  });

function build(propsFor) {
  const stack = new Stack();
  const fn = addFunction(stack);
  new IdempotencyTable(stack, 'Idempotency', propsFor?.(stack)).grantUse(fn);
  const template = Template.fromStack(stack);
  const only = (type) => Object.values(template.findResources(type))[0];
  return {
    table: template.toJSON().Resources.IdempotencyC15CBC33,
    statements: only('AWS::IAM::Policy').Properties.PolicyDocument.Statement,
    variables: only('AWS::Lambda::Function').Properties.Environment.Variables,
  };
}

test('by default it is a retained, on-demand table with TTL, and grantUse gives three actions on it', () => {
  const { table, statements, variables } = build();
  expect(table.DeletionPolicy).toBe('Retain');
  expect(table.Properties).toEqual({
    AttributeDefinitions: [{ AttributeName: 'pk', AttributeType: 'S' }],
    KeySchema: [{ AttributeName: 'pk', KeyType: 'HASH' }],
    BillingMode: 'PAY_PER_REQUEST',
    TimeToLiveSpecification: { AttributeName: 'expiresAt', Enabled: true },
  });
  expect(variables).toEqual({ IDEMPOTENCY_TABLE_NAME: { Ref: 'IdempotencyC15CBC33' } });
  expect(statements).toEqual([
    {
      Effect: 'Allow',
      Action: ['dynamodb:GetItem', 'dynamodb:PutItem', 'dynamodb:DeleteItem'],
      Resource: { 'Fn::GetAtt': ['IdempotencyC15CBC33', 'Arn'] },
    },
  ]);
});

test('its props set the name, the removal policy and the key, which the function may then use', () => {
  const { table, statements } = build((stack) => ({
    tableName: 'keys',
    removalPolicy: RemovalPolicy.DESTROY,
    encryptionKey: new Key(stack, 'Key'),
  }));
  const keyArn = table.Properties.SSESpecification.KMSMasterKeyId;
  expect([table.Properties.TableName, table.DeletionPolicy]).toEqual(['keys', 'Delete']);
  expect(statements).toContainEqual({ Effect: 'Allow', Action: 'kms:Decrypt', Resource: keyArn });
  expect(JSON.stringify(statements)).not.toContain('*');
});

describe('IdempotencyMonitoring', () => {
  const propertiesOf = (stack, type) =>
    Object.values(Template.fromStack(stack).findResources(`AWS::${type}`)).map(
      ({ Properties }) => Properties,
    );

  test('alarms on one fault in any of the last five minutes, and says what to do', () => {
    const stack = new Stack();
    new IdempotencyMonitoring(stack, 'Monitoring', { namespace: 'Shop' });
    expect(propertiesOf(stack, 'CloudWatch::Alarm')).toEqual(
      Object.entries({
        TookOver: /inspect KEY.*undo/,
        Unrecorded: /inspect KEY.*Fix/,
        StoreUnavailable: /log.*fix the cause/,
        OutcomeUnknown: /inspect KEY.*forget/,
      }).map(([MetricName, advice]) => ({
        Namespace: 'Shop',
        MetricName,
        AlarmDescription: expect.stringMatching(advice),
        Statistic: 'Sum',
        Period: 60,
        ComparisonOperator: 'GreaterThanOrEqualToThreshold',
        Threshold: 1,
        DatapointsToAlarm: 1,
        EvaluationPeriods: 5,
        TreatMissingData: 'notBreaching',
      })),
    );
  });

  test('two in a stack share their actions and no name', () => {
    const stack = new Stack();
    const alarmActions = [
      new SnsAction(new Topic(stack, 'Pager')),
      new LambdaAction(addFunction(stack), { useUniquePermissionId: true }),
    ];
    for (const namespace of ['Shop', 'Billing'])
      new IdempotencyMonitoring(stack, namespace, { namespace, alarmActions });
    const alarms = propertiesOf(stack, 'CloudWatch::Alarm');
    expect(alarms.map(({ AlarmName, AlarmActions }) => [AlarmName, AlarmActions.length])).toEqual(
      Array(8).fill([undefined, 2]),
    );
    expect(propertiesOf(stack, 'Lambda::Permission')).toHaveLength(8);
    expect(propertiesOf(stack, 'CloudWatch::Dashboard').map(Object.keys)).toEqual(
      Array(2).fill(['DashboardBody']),
    );
  });

  test.each([undefined, {}, { namespace: ' ' }, { namespace: 'Café' }])('refuses the props %j', (props) => {
    expect(() => new IdempotencyMonitoring(new Stack(), 'Monitoring', props)).toThrow(
      'a CloudWatch namespace',
    );
  });
});
