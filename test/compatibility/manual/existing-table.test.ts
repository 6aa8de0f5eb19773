// The examples in docs/existing-table.md, run as they are printed, under the policy that the stack grants.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CreateTableCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { commit, step } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  client,
  created,
  operation,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../../support/harness.ts';
import { commandFrom } from '../../support/manual.ts';
import { errorReply, startProxy } from '../../support/proxy.ts';
import { noise } from '../../support/random.ts';
import { idOf } from '../../support/template.ts';
import { faultsOf, project, synthesize } from './printed.ts';

captureLogs();
const { folder, read, load } = project(['app.ts', 'refunds.ts', 'share-table.ts']);
const TABLE = 'app';
const proxy = await startProxy();
afterAll(proxy.stop);
afterEach(proxy.heal);

let template;
let variables;
/** The statements of the function's policy. */
let granted;
let forKey;
const resourceOf = (type) =>
  Object.entries(template.Resources).find(([, { Type }]) => Type === `AWS::${type}`);

beforeAll(async () => {
  const shared = `import { TableEncryptionV2, TableV2 } from 'aws-cdk-lib/aws-dynamodb';
    import { Key } from 'aws-cdk-lib/aws-kms';
    import { shareTable } from './share-table.ts';
    const [partitionKey, sortKey] = ['PK', 'SK'].map((name) => ({ name, type: 'S' }));
    const encryption = TableEncryptionV2.customerManagedKey(new Key(stack, 'Key'));
    const table = new TableV2(stack, 'App', { partitionKey, sortKey, timeToLiveAttribute: 'ttl', encryption });
    shareTable(table, refunds);`;
  const app = read('app.ts')
    .replace("'Shop'", "'Shop', { env: { region: 'eu-west-1' } }")
    .replace(/^const table = .*\n.*/m, shared);
  writeFileSync(join(folder, 'app.ts'), app);
  template = await synthesize(folder, 'app.ts', 'Shop');
  const [tableId, { Properties }] = resourceOf('DynamoDB::GlobalTable');
  const { KeySchema, AttributeDefinitions, BillingMode } = Properties;
  await client.send(
    new CreateTableCommand({ TableName: TABLE, KeySchema, AttributeDefinitions, BillingMode }),
  );

  const statements = resourceOf('IAM::Policy')[1].Properties.PolicyDocument.Statement;
  expect(statements).toHaveLength(2);
  [forKey, granted] = statements;
  expect(idOf([granted.Resource].flat()[0])).toBe(tableId);
  variables = resourceOf('Lambda::Function')[1].Properties.Environment.Variables;
  for (const [name, value] of Object.entries(variables))
    process.env[name] = value.Ref === tableId ? TABLE : value;
  process.env.AWS_ENDPOINT_URL_DYNAMODB = proxy.url;
}, 120_000);

/** Plays IAM's part, which judges a transaction by each action inside it. Gives the actions used and denied. */
function enforce(...statements) {
  const verdicts = { used: new Set(), denied: [] };
  const allows = ({ Action, Condition }, [action, { TableName, Item, Key }]) => {
    const patterns = Condition?.['ForAllValues:StringLike']['dynamodb:LeadingKeys'] ?? ['*'];
    const { PK, pk } = Item ?? Key;
    const matches = (pattern) => new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test((PK ?? pk).S);
    return TableName === TABLE && [Action].flat().includes(`dynamodb:${action}`) && patterns.some(matches);
  };
  const judge = ({ action, input, deliver }) => {
    const inside = input.TransactItems?.flatMap(Object.entries).map(([kind, write]) => [
      `${kind}Item`,
      write,
    ]);
    const needs = inside ?? [[action, input]];
    for (const [name] of needs) verdicts.used.add(`dynamodb:${name}`);
    const denied = needs.filter((need) => !statements.some((statement) => allows(statement, need)));
    verdicts.denied.push(...denied);
    return denied.length > 0 ? errorReply(400, 'AccessDeniedException') : deliver();
  };
  proxy.fail('any', judge, Infinity);
  return verdicts;
}

test('the stack is valid', () => {
  expect(faultsOf(template)).toEqual([]);
});

test('the settings for SAM and Terraform are those that the CDK makes', () => {
  expect(commandFrom('{"partitionKey"')).toBe(variables.IDEMPOTENCY_TABLE_SCHEMA);
  expect(JSON.parse(commandFrom('{"ForAllValues'))).toEqual(granted.Condition);
  expect(forKey.Action).toBe('kms:Decrypt');
});

test("the stack's function replays, under the stack's policy", async () => {
  const { denied } = enforce(granted);
  const key = randomUUID();
  const send = async () => (await load('refunds.ts')).handler(event(key), context());
  const first = await send();
  expect([first.statusCode, await send(), denied]).toEqual([201, replayOf(first), []]);
});

test('grantUse alone is enough for failures, steps, pieces and commits, and all of it is used', async () => {
  const { used, denied } = enforce(granted);
  const op = operation();
  const respond = async (run, own) => {
    if (run > 1) await step(own, 'large', () => noise(600_000));
    return run < 3 ? { statusCode: 500 } : commit(own, [], created(run));
  };
  for (let attempt = 0; attempt < 4; attempt++) await op.instance(respond, { client: proxy.client })();
  expect([op.kinds(), denied]).toEqual([['freed', 'freed', 'ran', 'replayed'], []]);
  expect(used).toEqual(new Set(granted.Action));
});

test("grantUse alone reaches none of the user's items, and no key without the prefix", async () => {
  enforce(granted);
  const order = { Put: { TableName: TABLE, Item: { PK: 'ORDER#1', SK: 'ORDER' } } };
  const send = operation().instance((run, own) => commit(own, [order], created(run)), {
    client: proxy.client,
  });
  await expect(send()).rejects.toMatchObject({
    name: 'AccessDeniedException',
  });
  const withoutSchema = operation().instance(created, { client: proxy.client, tableName: TABLE });
  expect(refusalOf(await withoutSchema())).toEqual(UNAVAILABLE);
});

test('the options in code find the same keys as the variables', async () => {
  const op = operation();
  const tableSchema = { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' };
  const first = await op.instance(created, { tableName: TABLE, tableSchema })();
  expect(await op.instance()()).toEqual(replayOf(first));
});
