import { describe, expect, test } from '@jest/globals';
import { App, CfnParameter, RemovalPolicy, Stack } from 'aws-cdk-lib';
import { Annotations, Match, Template } from 'aws-cdk-lib/assertions';
import { LambdaAction, SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import { Table, TableEncryptionV2, TableV2, TableV2MultiAccountReplica } from 'aws-cdk-lib/aws-dynamodb';
import { Key } from 'aws-cdk-lib/aws-kms';
import { Code, Function as LambdaFunction, Runtime } from 'aws-cdk-lib/aws-lambda';
import { Topic } from 'aws-cdk-lib/aws-sns';
import { build as bundle } from 'esbuild';
import { ATTRIBUTES, itemOf, pieceItemOf } from '../../lambda/idempotency/store/item.ts';
import { IdempotencyMonitoring, IdempotencyTable } from '../../lib/index.ts';
import { ROOT } from '../support/run.ts';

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

describe('fromTable', () => {
  const SCHEMA = { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' };
  const PROPS = {
    partitionKey: { name: 'PK', type: 'S' },
    sortKey: { name: 'SK', type: 'S' },
    timeToLiveAttribute: 'ttl',
  };
  const newStack = () =>
    new Stack(new App(), 'Shop', { env: { account: '111111111111', region: 'eu-west-1' } });

  test.each([
    ['a Table', (stack, encryptionKey) => new Table(stack, 'App', { ...PROPS, encryptionKey })],
    [
      'a TableV2',
      (stack, key) =>
        new TableV2(stack, 'App', { ...PROPS, encryption: TableEncryptionV2.customerManagedKey(key) }),
    ],
    [
      'an imported Table',
      (stack, encryptionKey) => Table.fromTableAttributes(stack, 'App', { tableName: 'app', encryptionKey }),
    ],
    [
      'an imported TableV2',
      (stack, encryptionKey) =>
        TableV2.fromTableAttributes(stack, 'App', { tableName: 'app', encryptionKey }),
    ],
  ])(
    'sets both variables, and grants three actions on the prefix and the use of the key, for %s',
    (_, make) => {
      const stack = newStack();
      const key = new Key(stack, 'Key');
      const table = make(stack, key);
      IdempotencyTable.fromTable(table, SCHEMA).grantUse(addFunction(stack));
      const only = (type) => Object.values(Template.fromStack(stack).findResources(type))[0].Properties;
      expect(only('AWS::Lambda::Function').Environment.Variables).toEqual({
        IDEMPOTENCY_TABLE_NAME: stack.resolve(table.tableName),
        IDEMPOTENCY_TABLE_SCHEMA: JSON.stringify(SCHEMA),
      });
      expect(only('AWS::IAM::Policy').PolicyDocument.Statement).toEqual([
        { Effect: 'Allow', Action: 'kms:Decrypt', Resource: stack.resolve(key.keyArn) },
        {
          Effect: 'Allow',
          Action: ['dynamodb:GetItem', 'dynamodb:PutItem', 'dynamodb:DeleteItem'],
          Resource: stack.resolve(table.tableArn),
          Condition: { 'ForAllValues:StringLike': { 'dynamodb:LeadingKeys': ['idempotency#*'] } },
        },
      ]);
    },
  );

  describe.each([
    ['Table', Table],
    ['TableV2', TableV2],
  ])('on a %s', (_, Kind) => {
    test.each([
      [{}, { partitionKey: 'pk' }, 'has the partitionKey "PK", but the schema gives the partitionKey "pk"'],
      [{}, { sortKey: undefined }, 'has the sortKey "SK", but the schema gives no sortKey'],
      [{ sortKey: undefined }, {}, 'has no sortKey, but the schema gives the sortKey "SK"'],
      [{}, { ttlAttribute: 'expires' }, 'has the ttlAttribute "ttl", but'],
      [{ sortKey: { name: 'SK', type: 'N' } }, {}, 'the key "SK" of type N, but it must be a string'],
      [{}, { sortKey: 'json' }, 'fromTable cannot have "json" as its sortKey'],
    ])('refuses the props %j with the schema %j', (props, schema, message) => {
      const table = new Kind(newStack(), 'App', { ...PROPS, ...props });
      expect(() => IdempotencyTable.fromTable(table, { ...SCHEMA, ...schema })).toThrow(message);
    });

    test('warns if TTL is off, and lets a name come from a parameter', () => {
      const stack = newStack();
      const partitionKey = { name: new CfnParameter(stack, 'Name').valueAsString, type: 'S' };
      const table = new Kind(stack, 'App', { ...PROPS, partitionKey, timeToLiveAttribute: undefined });
      IdempotencyTable.fromTable(table, SCHEMA);
      expect(
        Annotations.fromStack(stack).findWarning('/Shop/App', Match.stringLikeRegexp('has no TTL')),
      ).toHaveLength(1);
    });

    test('fails the synthesis if there are replicas, even ones that are added later', () => {
      const stack = newStack();
      const table = new Kind(stack, 'App', {
        ...PROPS,
        ...(Kind === Table && { replicationRegions: ['us-east-2'] }),
      });
      IdempotencyTable.fromTable(table, SCHEMA);
      table.addReplica?.({ region: 'us-east-2' });
      expect(() => Template.fromStack(stack)).toThrow('has replicas');
    });

    /** The index is added after the call of fromTable. */
    function faultsWithIndex(name, type) {
      const table = new Kind(newStack(), 'App', PROPS);
      IdempotencyTable.fromTable(table, SCHEMA);
      table.addGlobalSecondaryIndex({ indexName: 'index', partitionKey: { name, type } });
      return table.node.validate();
    }

    test.each([
      ['fingerprint', 'N', 'S'],
      ['middyIdempotencyAttempt', 'B', 'S'],
      ['leaseEndsAtMs', 'S', 'N'],
      ['bytes', 'N', 'B'],
      ['ttl', 'S', 'N'],
    ])('fails the synthesis for an index on %s of type %s, and not of type %s', (name, wrong, right) => {
      expect(faultsWithIndex(name, wrong)).toEqual([
        expect.stringMatching(`index on "${name}" of type ${wrong}, but .* as type ${right},`),
      ]);
      expect(faultsWithIndex(name, right)).toEqual([]);
    });

    test('allows an index on an attribute that is written only with the type that is written', () => {
      const common = { pk: 'p', expiresAt: 1, fingerprint: 'f', canonical: 'c', graceSeconds: 1 };
      const unfinished = { ...common, steps: { labels: [] }, ownerToken: 'o', lastAttempt: '{}' };
      const entries = [
        { ...unfinished, state: 'running', atMostOnce: true },
        { ...unfinished, state: 'paused' },
        ...['json', 'brotli', 'pieces'].map((encoding) => ({ ...common, response: { encoding } })),
      ];
      const written = Object.assign(pieceItemOf('p', 1), ...entries.map(itemOf));
      expect(Object.keys(written).sort()).toEqual(ATTRIBUTES.toSorted());

      const KEY_TYPES = ['S', 'N', 'B'];
      const allowedFor = (name) => KEY_TYPES.filter((type) => faultsWithIndex(name, type).length === 0);
      // Those two take the schema's names.
      const { pk, expiresAt, ...others } = written;
      for (const [name, value] of Object.entries(others))
        expect([name, allowedFor(name)]).toEqual([name, KEY_TYPES.filter((type) => type in value)]);
      expect(['pk', 'expiresAt', 'email'].map(allowedFor)).toEqual(Array(3).fill(KEY_TYPES));
    });
  });

  test('refuses a replica in another account, and the table that it copies', () => {
    const app = new App();
    const source = new Stack(app, 'Source', { env: { account: '111111111111', region: 'eu-west-1' } });
    const other = new Stack(app, 'Other', { env: { account: '222222222222', region: 'us-east-2' } });
    const props = { ...PROPS, tableName: 'app', globalTableSettingsReplicationMode: 'ALL' };
    const replicaSourceTable = new TableV2(source, 'App', props);
    IdempotencyTable.fromTable(replicaSourceTable, SCHEMA);
    expect(replicaSourceTable.node.validate()).toEqual([]);

    const replica = new TableV2MultiAccountReplica(other, 'App', { tableName: 'app', replicaSourceTable });
    expect(() => IdempotencyTable.fromTable(replica, SCHEMA)).toThrow('Other/App has replicas');
    expect(() => app.synth()).toThrow('Source/App has replicas');
  });

  test("refuses a table's name in place of the table", () => {
    expect(() => IdempotencyTable.fromTable('app', SCHEMA)).toThrow('takes the table first');
  });
});

test('the constructs do not load the AWS SDK', async () => {
  const { metafile } = await bundle({
    absWorkingDir: ROOT,
    entryPoints: ['lib/index.ts'],
    bundle: true,
    platform: 'node',
    packages: 'external',
    metafile: true,
    write: false,
  });
  const imports = Object.values(metafile.outputs).flatMap((output) => output.imports.map(({ path }) => path));
  expect(imports).toContain('aws-cdk-lib');
  expect(imports.filter((path) => path.includes('aws-sdk'))).toEqual([]);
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
        TookOver: /inspect KEY --org ORG.*--name NAME.*undo/,
        Unrecorded: /inspect KEY --org ORG.*--name NAME.*Fix.*list --table/,
        StoreUnavailable: /log.*fix the cause/,
        OutcomeUnknown:
          /list --table.*inspect KEY --org ORG.*--name NAME.*Only if it did not.*forget commands that inspect prints/,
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

  test('graphs pauses and resumptions, which have no alarm', () => {
    const stack = new Stack();
    new IdempotencyMonitoring(stack, 'Monitoring', { namespace: 'Shop' });
    expect(JSON.stringify(propertiesOf(stack, 'CloudWatch::Dashboard'))).toMatch(/Paused.*Resumed/);
    expect(JSON.stringify(propertiesOf(stack, 'CloudWatch::Alarm'))).not.toMatch(/Paused|Resumed/);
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
