// Each example of the manual that has an effect passes crashTest, as it is printed.
import { join } from 'node:path';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, afterEach, expect, test } from '@jest/globals';
import { createTable } from '../../../local/create-table.ts';
import { crashTest } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs, client, TABLE } from '../../support/harness.ts';
import { EXAMPLES, PAGES } from '../../support/manual.ts';
import { ROOT, run } from '../../support/run.ts';
import { project } from './printed.ts';
import { done } from './services.ts';
import { createApi } from './sqs.ts';

captureLogs();

// Other tests write to the tables that the pages name.
const ORDERS = 'crashed-orders';
const APP = 'crashed-app';
await createTable(client, ORDERS, { partitionKey: 'id' });
await createTable(client, APP, { partitionKey: 'PK', sortKey: 'SK' });
await createTable(client, 'crashed-powertools', { partitionKey: 'id' });

const scan = async (TableName) =>
  (await client.send(new ScanCommand({ TableName, ConsistentRead: true }))).Items;
const orders = async () => (await scan(ORDERS)).length;
const payments = () => done.cards.size + done.wallets.size;
const emails = () => done.emails.length;

const api = createApi();
const realFetch = globalThis.fetch;
globalThis.fetch = api.fetch;
process.env.BACK_OFFICE_URL = process.env.COURIER_URL = 'http://127.0.0.1';
afterAll(() => {
  globalThis.fetch = realFetch;
});
afterEach(() => {
  process.env.IDEMPOTENCY_TABLE_NAME = TABLE;
  delete process.env.IDEMPOTENCY_TABLE_SCHEMA;
});
const calls = (...paths) => Object.fromEntries(paths.map((path) => [path, () => api.done(path).length]));

function toOrders(key) {
  const built = event(key, { path: '/orders', headers: { Host: 'shop.example' }, body: undefined });
  built.requestContext.domainName = 'shop.example';
  return built;
}
const message = (fields) => ({
  Records: [
    {
      messageId: 'm',
      body: JSON.stringify({ tenantId: 'acme', ...fields }),
      attributes: { MessageGroupId: 'g' },
      eventSource: 'aws:sqs',
    },
  ],
});
const onAppTable = {
  APP_TABLE: APP,
  IDEMPOTENCY_TABLE_NAME: APP,
  IDEMPOTENCY_TABLE_SCHEMA: '{"partitionKey":"PK","sortKey":"SK","ttlAttribute":"ttl"}',
};

const CASES = [
  { name: 'create-order.ts', effects: { orders } },
  { name: 'refund-payment.ts', effects: { refunds: () => done.refunds.size } },
  { name: 'invite.ts', effects: { emails } },
  { name: 'checkout.ts', effects: { payments, orders, emails } },
  { name: 'optional-receipt.ts', effects: { emails } },
  { name: 'pay.ts', effects: { payments } },
  { name: 'pay.ts', effects: { payments }, input: (key) => event(key, { body: 'declined' }) },
  { name: 'bill.ts', effects: { payments }, input: (customerId) => ({ customerId, month: '2026-01' }) },
  ...['onExpress', 'onFastify', 'onHono', 'onPowertools'].map((handler) => ({
    name: 'frameworks.ts',
    handler,
    effects: { orders },
    input: toOrders,
  })),
  {
    name: 'fulfil-orders.ts',
    effects: calls('/shipments', '/emails'),
    input: (orderId) => message({ orderId, sku: 'tea' }),
  },
  {
    name: 'apply-entries.ts',
    effects: calls('/entries', '/emails'),
    input: (entryId) => message({ entryId, accountId: 'a', action: 'open' }),
  },
  {
    name: 'add-order.ts',
    effects: { orders: async () => (await scan(APP)).filter(({ SK }) => SK.S === 'ORDER').length },
    environment: onAppTable,
  },
  { name: 'without-powertools.ts', effects: calls('/bookings'), input: (id) => ({ id }) },
];

const imported = ['back-office.ts', 'book-courier.ts'];
const { folder, load } = project([...new Set(CASES.map(({ name }) => name)), ...imported]);
const adapt = (code) =>
  code
    .replace("'./services.ts'", JSON.stringify(join(ROOT, 'test/compatibility/manual/services.ts')))
    .replace("TableName: 'orders'", `TableName: '${ORDERS}'`)
    .replace("'powertools'", "'crashed-powertools'");

test.each(CASES)(
  '$name $handler',
  async ({ name, handler = 'handler', effects, input = event, environment }) => {
    Object.assign(process.env, environment);
    const example = await load(name, adapt);
    const { trials } = await crashTest({
      invoke: (key, context) => example[handler](input(key), context),
      effects,
    });
    expect(trials).toBeGreaterThan(5);
  },
);

test('no example that protects a function is left out', () => {
  const withNoEffect = ['refunds.ts', 'cors.ts', 'webhook.ts', 'app-table.ts'];
  // The first two are there to show a failure. test/testing has the SQL recipe, and powertools.test.ts the move.
  const elsewhere = ['crash-check.mjs', 'receipts.ts', 'place-order.ts', 'with-both.ts'];
  const known = [...CASES.map(({ name }) => name), ...withNoEffect, ...elsewhere];
  const protecting = EXAMPLES.filter(({ code }) => /\b(wrap|once)\(/.test(code)).map(({ name }) => name);
  expect(protecting.sort()).toEqual([...new Set(known)].sort());
});

test("the README's check prints what the README says, and passes with its fix", async () => {
  const { text } = PAGES.find(({ path }) => path === 'README.md');
  const { code } = EXAMPLES.find(({ name }) => name === 'crash-check.mjs');
  const check = (source) => {
    const program = source.replace(/'middy-idempotency-key(\/\w+)?'/g, (_, entry) =>
      JSON.stringify(join(ROOT, entry ? `${entry}/index.ts` : 'lambda/wrap.ts')),
    );
    return run(process.execPath, ['--input-type=module', '-e', program], { cwd: folder });
  };
  const [, failure] = /```text\n(This handler[\s\S]*?)```/.exec(text);
  expect(await check(code)).toMatchObject({ status: 1, stdout: expect.stringContaining(failure) });
  const [, success] = /`(Safe to retry: .*?)`/.exec(text);
  const fixed = code.replace("'my-shop'", "'my-shop', atMostOnce: true");
  expect(await check(fixed)).toMatchObject({ status: 0, stdout: `${success}\n` });
});
