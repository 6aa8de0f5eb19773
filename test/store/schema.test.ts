// The `tableSchema` option. The "shared table" project runs the store's other tests under it too.
import { randomUUID } from 'node:crypto';
import { PutItemCommand, ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterEach, describe, expect, test } from '@jest/globals';
import { ATTRIBUTES } from '../../lambda/idempotency/store/item.ts';
import { commit, idempotency, once, step, wrap } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { committing, effectsOf } from '../support/effects.ts';
import {
  captureLogs,
  client,
  created,
  operation,
  refusalOf,
  replayOf,
  TABLE,
  UNAVAILABLE,
} from '../support/harness.ts';
import { noise } from '../support/random.ts';

const logs = captureLogs();
afterEach(() => {
  process.env.IDEMPOTENCY_TABLE_NAME = TABLE;
  delete process.env.IDEMPOTENCY_TABLE_SCHEMA;
});

const APP = { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' };
const MODES = [
  ...['wait', 'reject', 'race', 'optimistic'].map((concurrency) => ({ concurrency })),
  { atMostOnce: true },
];

async function tableWith(tableSchema) {
  const tableName = `schema-${randomUUID()}`;
  await createTable(client, tableName, tableSchema);
  return { tableName, tableSchema };
}
const itemsOf = async ({ tableName }) =>
  (await client.send(new ScanCommand({ TableName: tableName, ConsistentRead: true }))).Items;

describe.each([
  APP,
  { partitionKey: 'id', ttlAttribute: 'expiration' },
  { partitionKey: 'pk', sortKey: 'sk', ttlAttribute: 'expiresAt' },
  { partitionKey: 'key', sortKey: 'name', ttlAttribute: 'timestamp' },
  { partitionKey: 'a.b', sortKey: '#c :d é', ttlAttribute: 'e[0].pk' },
])('on a table with %j', (schema) => {
  test.each(MODES)('a request commits into the same table once, with %j', async (mode) => {
    const table = await tableWith(schema);
    const op = operation();
    const order = (run) => ({
      [schema.partitionKey]: `ORDER#${run}`,
      ...(schema.sortKey && { [schema.sortKey]: 'ORDER' }),
    });
    const respond = (run, own) =>
      commit(own, [{ Put: { TableName: table.tableName, Item: order(run) } }], created(run));
    const first = await op.instance(respond, { ...table, ...mode })();
    expect(await op.instance(respond, { ...table, ...mode })()).toEqual(replayOf(first));

    const items = await itemsOf(table);
    const record = items.find((item) => item.recordId);
    expect(items.map((item) => item[schema.partitionKey].S).sort()).toEqual([
      'ORDER#1',
      `idempotency#${op.pk}`,
    ]);
    expect(record[schema.sortKey]).toEqual(schema.sortKey && { S: 'idempotency' });
    expect(record[schema.ttlAttribute].N - Date.now() / 1000).toBeCloseTo(86_400, -2);
  });

  test('a once function resumes from its steps, and every item has the prefix and an expiry', async () => {
    const table = await tableWith(schema);
    const large = noise(600_000);
    const ran = [];
    const work = async (_, own) => {
      const value = await step(own, 'large', () => ran.push('large') && large);
      await step(own, 'flaky', () => (ran.push('flaky') === 2 ? Promise.reject(new Error('down')) : 1));
      return value === large;
    };
    const call = () => once(work, { name: 'job', key: () => 'k', client, ...table })();
    await expect(call()).rejects.toThrow('down');
    expect([await call(), await call(), ran]).toEqual([true, true, ['large', 'flaky', 'flaky']]);
    const kinds = (await itemsOf(table)).map(
      (item) => item[schema.ttlAttribute].N && item[schema.partitionKey].S.split(':')[0],
    );
    expect(kinds.sort()).toEqual(
      ['once', 'piece', 'piece', 'step', 'step'].map((kind) => `idempotency#${kind}`),
    );
  });
});

test("no org and key can address one of the user's items", async () => {
  const table = await tableWith({ partitionKey: 'id', ttlAttribute: 'ttl' });
  const op = operation();
  const Item = { id: { S: `USER#${op.key}` }, ttl: { N: '1' } };
  await client.send(new PutItemCommand({ TableName: table.tableName, Item }));
  expect((await op.instance(created, { ...table, org: 'USER' })()).statusCode).toBe(201);
  expect(await itemsOf(table)).toContainEqual(Item);
});

test('the longest org leaves room for the prefix', async () => {
  const table = await tableWith(APP);
  const op = operation();
  const longest = 'o'.repeat(2048 - `idempotency##${op.key}`.length);
  expect((await op.instance(created, { ...table, org: longest })()).statusCode).toBe(201);
  const tooLong = await op.instance(created, { ...table, org: `${longest}o` })();
  expect(refusalOf(tooLong)).toEqual([403, 'idempotency_org_missing']);
});

describe('at start-up', () => {
  const ENTRY_POINTS = [
    (options) => wrap(created, options),
    idempotency,
    (options) => once(created, { name: 'job', key: String, ...options }),
  ];

  test('a name that clashes with one of ours is an error', () => {
    const allowed = [];
    for (const field of Object.keys(APP)) {
      for (const name of ATTRIBUTES) {
        try {
          wrap(created, { tableSchema: { ...APP, [field]: name } });
          allowed.push(`${field} ${name}`);
        } catch (error) {
          expect(error.message).toContain(`cannot have "${name}" as its ${field}`);
        }
      }
    }
    expect(allowed).toEqual(['partitionKey pk', 'ttlAttribute expiresAt']);
  });

  test.each([
    ['PK', 'option takes { partitionKey'],
    [{ partitionKey: 'PK' }, 'takes the attribute names'],
    [{ ...APP, sortKey: '' }, 'takes the attribute names'],
    [{ ...APP, partitionKey: { name: 'PK', type: 'S' } }, 'takes the attribute names'],
    [{ ...APP, sortkey: 'SK' }, 'takes the attribute names'],
    [{ ...APP, ttlAttribute: 'SK' }, 'has "SK" twice'],
  ])('%j is an error', (tableSchema, message) => {
    for (const entryPoint of ENTRY_POINTS) expect(() => entryPoint({ tableSchema })).toThrow(message);
  });
});

describe('IDEMPOTENCY_TABLE_SCHEMA', () => {
  test('describes the table that the environment names, and no other', async () => {
    const table = await tableWith(APP);
    const op = operation();
    const [fromEnvironment, named] = [op.instance(), op.instance(created, { tableName: TABLE })];
    process.env.IDEMPOTENCY_TABLE_NAME = table.tableName;
    process.env.IDEMPOTENCY_TABLE_SCHEMA = JSON.stringify(APP);
    await fromEnvironment();
    await named();
    expect([(await itemsOf(table)).length, await op.state(), op.kinds()]).toEqual([
      1,
      'finished',
      ['ran', 'ran'],
    ]);
  });

  test.each([
    ['PK,SK', 'IDEMPOTENCY_TABLE_SCHEMA must be JSON'],
    ['{"partitionKey":"json","ttlAttribute":"ttl"}', 'IDEMPOTENCY_TABLE_SCHEMA cannot have "json"'],
  ])('with %s throws before the handler runs, unless the option takes its place', async (text, message) => {
    const { tableName, tableSchema } = await tableWith(APP);
    Object.assign(process.env, { IDEMPOTENCY_TABLE_NAME: tableName, IDEMPOTENCY_TABLE_SCHEMA: text });
    const op = operation();
    await expect(op.instance()()).rejects.toThrow(message);
    expect([(await op.instance(created, { tableSchema })()).statusCode, op.runs]).toEqual([201, 1]);
  });
});

describe.each([
  [undefined, 'partition key "pk" and no sort key'],
  [{ partitionKey: 'PK', ttlAttribute: 'ttl' }, 'partition key "PK" and no sort key'],
  [{ ...APP, sortKey: 'sk' }, 'partition key "PK" and the sort key "sk"'],
])('the schema %j on a PK/SK table', (tableSchema, keys) => {
  const expectAdvice = (key) =>
    expect(logs(key).map((line) => JSON.parse(line).cause)).toContainEqual(
      expect.stringMatching(`${keys}.*tableSchema`),
    );

  test.each(MODES)('gives a 503 and logs the keys, with %j', async (mode) => {
    const { tableName } = await tableWith(APP);
    for (const respondFor of [() => created, committing]) {
      const op = operation();
      const response = await op.instance(respondFor(op), { tableName, tableSchema, ...mode })();
      expect([refusalOf(response), await effectsOf(op)]).toEqual([UNAVAILABLE, []]);
      expectAdvice(op.key);
    }
  });

  test('does the same for once', async () => {
    const { tableName } = await tableWith(APP);
    const key = randomUUID();
    const call = once(created, { name: 'job', key: () => key, client, tableName, tableSchema });
    await expect(call()).rejects.toMatchObject({ code: UNAVAILABLE[1] });
    expectAdvice(key);
  });
});
