// The examples in docs/existing-table.md, run as they are printed, under the policy that the stack grants.
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CreateTableCommand, GetItemCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { parse } from 'yaml';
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
import { PAGES } from '../../support/manual.ts';
import { errorReply, startProxy } from '../../support/proxy.ts';
import { noise } from '../../support/random.ts';
import { succeed } from '../../support/run.ts';
import { findingsOf, idOf } from '../../support/template.ts';
import { project } from './printed.ts';

captureLogs();
const { folder, load } = project(['shop-app.ts', 'add-order.ts', 'app-table.ts']);
const TABLE = 'app';
const proxy = await startProxy();
afterAll(proxy.stop);
afterEach(proxy.heal);

let template;
let variables;
/** What `grantUse` gives, and what the page adds for the order. */
let granted;
let forOrders;
const resourceOf = (type) =>
  Object.entries(template.Resources).find(([, { Type }]) => Type === `AWS::${type}`);

beforeAll(async () => {
  writeFileSync(join(folder, 'package-lock.json'), '{}');
  await succeed(process.execPath, ['shop-app.ts'], { cwd: folder, env: { CDK_OUTDIR: 'cdk.out' } });
  template = JSON.parse(readFileSync(join(folder, 'cdk.out/Shop.template.json'), 'utf8'));
  const [tableId, { Properties }] = resourceOf('DynamoDB::GlobalTable');
  const { KeySchema, AttributeDefinitions, BillingMode } = Properties;
  await client.send(
    new CreateTableCommand({ TableName: TABLE, KeySchema, AttributeDefinitions, BillingMode }),
  );

  const statements = resourceOf('IAM::Policy')[1].Properties.PolicyDocument.Statement;
  expect(statements.map(({ Effect, Resource }) => [Effect, idOf([Resource].flat()[0])])).toEqual(
    Array(2).fill(['Allow', tableId]),
  );
  [granted, forOrders] = statements;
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
  // W3005 is about a dependency that CDK gives every function on its role.
  expect(findingsOf(JSON.stringify(template)).filter((finding) => !finding.startsWith('W3005'))).toEqual([]);
});

test('the SAM template is valid, and has the same variables and policy', () => {
  const { text } = PAGES.find(({ path }) => path === 'docs/existing-table.md');
  const [, sam] = /^```yaml\n(.*?)^```/ms.exec(text);
  expect(findingsOf(sam)).toEqual([]);
  const { Environment, Policies } = parse(sam, { logLevel: 'error' }).Resources.AddOrder.Properties;
  expect(Environment.Variables).toEqual({
    ...variables,
    APP_TABLE: 'AppTable',
    IDEMPOTENCY_TABLE_NAME: 'AppTable',
  });
  const Resource = expect.stringMatching(/:table\/\${AppTable}$/);
  expect(Policies[0].Statement).toEqual(
    [granted, forOrders].map((statement) => ({ ...statement, Resource })),
  );
});

test("the stack's function writes its order once, under the stack's policy", async () => {
  const { denied } = enforce(granted, forOrders);
  const key = randomUUID();
  const send = async () => (await load('add-order.ts')).handler(event(key), context());
  const first = await send();
  expect([await send(), denied]).toEqual([replayOf(first), []]);
  const Key = { PK: { S: `ORDER#${JSON.parse(first.body).id}` }, SK: { S: 'ORDER' } };
  expect((await client.send(new GetItemCommand({ TableName: TABLE, Key }))).Item.status).toEqual({
    S: 'new',
  });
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
  const { handler } = await load('add-order.ts');
  await expect(handler(event(randomUUID()), context())).rejects.toMatchObject({
    name: 'AccessDeniedException',
  });
  const withoutSchema = operation().instance(created, { client: proxy.client, tableName: TABLE });
  expect(refusalOf(await withoutSchema())).toEqual(UNAVAILABLE);
});

test('the options in code find the same keys as the variables', async () => {
  const op = operation();
  const first = await (await load('app-table.ts')).handler(event(op.key), context());
  expect(await op.instance()()).toEqual(replayOf(first));
});
