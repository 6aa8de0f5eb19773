// What this package adds to dynalite. The same tests run on DynamoDB Local, which shows that they are right.
import { randomUUID } from 'node:crypto';
import { DynamoDBDocument } from '@aws-sdk/lib-dynamodb';
import { expect, test } from '@jest/globals';
import { createTable } from '../../local/create-table.ts';
import { ENDPOINT, newClient } from '../support/harness.ts';

const documents = DynamoDBDocument.from(newClient());
const transact = (TransactItems, ClientRequestToken = undefined) =>
  documents.transactWrite({ TransactItems, ClientRequestToken });

/** A new table with the items a, b and c, where each `n` is 1. */
async function newTable() {
  const TableName = randomUUID();
  await createTable(documents, TableName, { partitionKey: 'id' });
  for (const id of 'abc') await documents.put({ TableName, Item: { id, n: 1 } });
  const on = (id, more) => ({ TableName, Key: { id }, ...more });
  return {
    TableName,
    put: (id, more = {}) => ({ Put: { TableName, Item: { id, n: 9 }, ...more } }),
    add: (id, by, more = {}) => ({
      Update: on(id, {
        UpdateExpression: 'SET n = n + :by',
        ExpressionAttributeValues: { ':by': by },
        ...more,
      }),
    }),
    remove: (id, more = {}) => ({ Delete: on(id, more) }),
    check: (id, ConditionExpression, more = {}) => ({
      ConditionCheck: on(id, { ConditionExpression, ...more }),
    }),
    async all() {
      const { Items } = await documents.scan({ TableName, ConsistentRead: true });
      return Object.fromEntries(Items.map(({ id, n }) => [id, n]));
    },
  };
}

const UNTOUCHED = { a: 1, b: 1, c: 1 };
const [PRESENT, ABSENT] = ['attribute_exists(id)', 'attribute_not_exists(id)'];

test('it is the engine that this run is for', async () => {
  // Only the server in front of dynalite sends no request id.
  const { headers } = await fetch(ENDPOINT, { method: 'POST', body: '{}' });
  expect(headers.has('x-amzn-RequestId') ? 'dynamodb-local' : 'dynalite').toBe(globalThis.ENGINE);
});

test('a transaction applies each kind of action', async () => {
  const { put, add, remove, check, all } = await newTable();
  await transact([put('d'), add('a', 2), remove('b'), check('c', PRESENT), check('e', ABSENT)]);
  expect(await all()).toEqual({ a: 3, c: 1, d: 9 });
});

test('failed conditions undo every action, and each action has its reason', async () => {
  const { put, add, remove, check, all } = await newTable();
  const failing = [
    check('c', ABSENT, { ReturnValuesOnConditionCheckFailure: 'ALL_OLD' }),
    put('e', { ConditionExpression: PRESENT }),
  ];
  const error = await transact([put('d'), add('a', 2), ...failing, remove('b')]).catch((caught) => caught);
  expect(error.name).toBe('TransactionCanceledException');
  expect(error.CancellationReasons.map(({ Code, Item }) => [Code, Item?.n.N])).toEqual([
    ['None', undefined],
    ['None', undefined],
    ['ConditionalCheckFailed', '1'],
    ['ConditionalCheckFailed', undefined],
    ['None', undefined],
  ]);
  expect(await all()).toEqual(UNTOUCHED);
});

const big = (TableName, id, length) => ({ Put: { TableName, Item: { id, text: 'x'.repeat(length) } } });
const times = (length, make) => Array.from({ length }, (_, n) => make(`item ${n}`));

test.each([
  ['two actions on one item', 'ValidationException', (t) => [t.add('b', 1), t.put('b')]],
  ['101 actions', 'ValidationException', (t) => times(100, (id) => t.put(id))],
  ['an item over 400 KB', 'ValidationException', (t) => [big(t.TableName, 'd', 410_000)]],
  ['over 4 MB in all', 'ValidationException', (t) => times(11, (id) => big(t.TableName, id, 400_000))],
  ['an expression with bad syntax', 'ValidationException', (t) => [t.check('b', 'n = = 1')]],
  ['a check with no condition', 'ValidationException', (t) => [t.check('b', undefined)]],
  ['an item with no key', 'ValidationException', (t) => [t.put('d', { Item: { n: 1 } })]],
  ['a table that is not there', 'ResourceNotFoundException', (t) => [t.put('d', { TableName: 'missing' })]],
])('a transaction with %s is a %s, and writes nothing', async (_, name, more) => {
  const table = await newTable();
  await expect(transact([table.add('a', 1), ...more(table)])).rejects.toMatchObject({ name });
  expect(await table.all()).toEqual(UNTOUCHED);
});

const set = (table, UpdateExpression, value) => table.add('b', value, { UpdateExpression });
const HALF_TOO_LARGE = 'é'.repeat(110_000);
// DynamoDB's API reference lists each of these as a cancellation reason. DynamoDB Local makes only the first one so.
const onDynalite = (cases) => (globalThis.ENGINE === 'dynalite' ? cases : []);

test.each([
  ['makes the item too large', (t) => set(t, 'SET half2 = :by', HALF_TOO_LARGE)],
  ...onDynalite([
    ['reads an attribute that is not there', (t) => t.add('d', 1)],
    ['takes a number for a list', (t) => set(t, 'SET n = list_append(n, :by)', [1])],
    ['writes into a map that is not there', (t) => set(t, 'SET a.b = :by', 1)],
  ]),
])('an update that %s cancels its transaction, with the reason ValidationError', async (_, update) => {
  const table = await newTable();
  await transact([set(table, 'SET half1 = :by', HALF_TOO_LARGE)]);
  await expect(transact([table.add('a', 1), update(table)])).rejects.toMatchObject({
    name: 'TransactionCanceledException',
    CancellationReasons: [{ Code: 'None' }, { Code: 'ValidationError', Message: expect.any(String) }],
  });
  expect(await table.all()).toEqual(UNTOUCHED);
});

test.each([
  ['a put', (TableName, Item) => documents.put({ TableName, Item })],
  ['a batch', (name, Item) => documents.batchWrite({ RequestItems: { [name]: [{ PutRequest: { Item } }] } })],
  ['a transaction', (TableName, Item) => transact([{ Put: { TableName, Item } }])],
  [
    'an update',
    (TableName, { id, é }) =>
      documents.update({
        TableName,
        Key: { id },
        UpdateExpression: 'SET #name = :value',
        ExpressionAttributeNames: { '#name': 'é' },
        ExpressionAttributeValues: { ':value': é },
      }),
  ],
])('%s takes an item of 400 KB in UTF-8, and not one byte more', async (_, write) => {
  const { TableName } = await newTable();
  // The two names and the key take 5 bytes.
  const fits = '€😀'.repeat(50_000) + 'x'.repeat(400 * 1024 - 350_000 - 5);
  await write(TableName, { id: 'd', é: fits });
  await expect(write(TableName, { id: 'd', é: `${fits}x` })).rejects.toMatchObject({
    name: 'ValidationException',
  });
  expect((await documents.get({ TableName, Key: { id: 'd' }, ConsistentRead: true })).Item.é).toBe(fits);
});

const arnOf = (name) => `arn:aws:dynamodb:us-east-1:000000000000:table/${name}`;

test("a table's ARN stands for its name", async () => {
  const { TableName, all } = await newTable();
  const arn = arnOf(TableName);
  await documents.put({ TableName: arn, Item: { id: 'd', n: 2, TableName: arn } });
  await documents.batchWrite({ RequestItems: { [arn]: [{ DeleteRequest: { Key: { id: 'a' } } }] } });
  const { Item } = await documents.get({ TableName: arn, Key: { id: 'd' }, ConsistentRead: true });
  expect([Item.TableName, await all()]).toEqual([arn, { b: 1, c: 1, d: 2 }]);
});

// DynamoDB Local finds no table by its ARN there, although DynamoDB's API reference allows it.
if (globalThis.ENGINE === 'dynalite') {
  test("a table's ARN stands for its name in a transaction", async () => {
    const { TableName, add, all } = await newTable();
    const byArn = add('a', 1, { TableName: arnOf(TableName) });
    await transact([byArn]);
    await expect(transact([byArn, add('a', 1)])).rejects.toThrow('multiple operations on one item');
    expect(await all()).toEqual({ ...UNTOUCHED, a: 2 });
  });
}

test('a request token applies its transaction once, and no other', async () => {
  const { add, all } = await newTable();
  const token = randomUUID();
  await transact([add('a', 1)], token);
  await transact([add('a', 1)], token);
  await expect(transact([add('a', 5)], token)).rejects.toMatchObject({
    name: 'IdempotentParameterMismatchException',
  });
  expect((await all()).a).toBe(2);
});

test('the token of a cancelled transaction can be used again', async () => {
  const { put, add, check, all } = await newTable();
  const send = transact.bind(undefined, [add('a', 1), check('d', PRESENT)], randomUUID());
  await expect(send()).rejects.toMatchObject({ name: 'TransactionCanceledException' });
  await transact([put('d')]);
  await send();
  expect((await all()).a).toBe(2);
});

test('no call sees or is undone by a transaction that is cancelled', async () => {
  const { TableName, add, check, all } = await newTable();
  const seen = [];
  async function round() {
    await Promise.all([
      expect(transact([add('a', -1000), check('b', ABSENT)])).rejects.toThrow('cancelled'),
      documents.update(add('a', 1).Update),
      documents
        .get({ TableName, Key: { id: 'a' }, ConsistentRead: true })
        .then(({ Item }) => seen.push(Item.n)),
    ]);
  }
  await Promise.all(times(20, round));
  expect([seen.filter((n) => n < 1), await all()]).toEqual([[], { ...UNTOUCHED, a: 21 }]);
});

test('a failed condition on a single write gives the item, if it is asked for', async () => {
  const { put } = await newTable();
  const itemOn = (ReturnValuesOnConditionCheckFailure) =>
    documents
      .put(put('a', { ConditionExpression: ABSENT, ReturnValuesOnConditionCheckFailure }).Put)
      .catch((error) => error.Item);
  expect([await itemOn('ALL_OLD'), await itemOn('NONE')]).toEqual([
    { id: { S: 'a' }, n: { N: '1' } },
    undefined,
  ]);
});
