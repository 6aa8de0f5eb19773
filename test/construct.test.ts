import { expect, test } from '@jest/globals';
import { RemovalPolicy, Stack } from 'aws-cdk-lib';
import { Template } from 'aws-cdk-lib/assertions';
import { Key } from 'aws-cdk-lib/aws-kms';
import { Code, Function as LambdaFunction, Runtime } from 'aws-cdk-lib/aws-lambda';
import { IdempotencyTable } from '../lib/idempotency-table.ts';

function build(propsFor) {
  const stack = new Stack();
  const fn = new LambdaFunction(stack, 'Fn', {
    runtime: Runtime.NODEJS_24_X,
    handler: 'index.handler',
    code: Code.fromInline('//'),
  });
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
