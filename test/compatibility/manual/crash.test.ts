// Each example of the manual that has an effect passes crashTest, as it is printed, with a fake for each service.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, expect, jest, test } from '@jest/globals';
import { createTable } from '../../../local/create-table.ts';
import { crashTest, fakeService } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs, client } from '../../support/harness.ts';
import { EXAMPLES, PAGES } from '../../support/manual.ts';
import { ROOT, run } from '../../support/run.ts';
import { captureMetrics, project } from './printed.ts';
import { closedUrl, startServices } from './services.ts';

captureLogs();
captureMetrics();

// Other tests write to the tables that the pages name.
const ITEMS = 'crashed-items';
await createTable(client, ITEMS, { partitionKey: 'id' });
await createTable(client, 'crashed-powertools', { partitionKey: 'id' });
const items = async () =>
  (await client.send(new ScanCommand({ TableName: ITEMS, ConsistentRead: true }))).Count;

const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
const throttled = Object.assign(new Error('Too many requests'), { name: 'TooManyRequestsException' });

const printedFake = project(['test/fake-stripe.ts']);
// The printed fake, with one card that is always declined.
const { createPayment: payments } = await printedFake.load('test/fake-stripe.ts', (code) =>
  code.replace(
    "({ id: 'pi_1' })",
    `_payment.payment_method === 'declined'
      ? Promise.reject(new Stripe.errors.StripeCardError({ code: 'card_declined' }))
      : { id: crypto.randomUUID() }`,
  ),
);
const refunds = fakeService(async () => ({ id: randomUUID() }), {
  key: (_request, options) => options.idempotencyKey,
});
const emails = fakeService(async () => ({}), { errors: [refused, throttled] });

const endpoint = () =>
  fakeService(async () => 'done', {
    key: ({ headers }) => headers['Idempotency-Key'],
    errors: [new TypeError('fetch failed', { cause: refused })],
  });
const api = Object.fromEntries(
  ['/shipments', '/entries', '/emails', '/bookings'].map((path) => [path, endpoint()]),
);
const calls = (...paths) => Object.fromEntries(paths.map((path) => [path, api[path]]));

const post = (body) => (key) => event(key, { body: JSON.stringify(body) });
const BUYER = { customer: 'cus_1', card: 'visa', backupCard: 'backup', email: 'ada@example.com' };
function toApp(key) {
  const built = event(key, { path: '/orders', headers: { Host: 'shop.example' }, body: undefined });
  built.requestContext.domainName = 'shop.example';
  return built;
}
const message = (fields) => ({
  Records: [
    { messageId: 'm', body: JSON.stringify({ tenantId: 'acme', ...fields }), eventSource: 'aws:sqs' },
  ],
});

const CASES = [
  { name: 'create-order.ts', effects: { items } },
  { name: 'refund-payment.ts', effects: { refunds }, input: post({ paymentId: 'pi_1' }) },
  { name: 'invite.ts', effects: { emails } },
  { name: 'checkout.ts', effects: { payments, items, emails } },
  { name: 'pay.ts', effects: { payments } },
  { name: 'pay.ts', effects: { payments }, input: post({ ...BUYER, card: 'declined' }) },
  {
    name: 'bill.ts',
    effects: { payments },
    input: (customer) => ({ customer, card: 'visa', month: '2026-01', round: 1 }),
  },
  { name: 'frameworks.ts', handler: 'onFastify', effects: { items }, input: toApp },
  { name: 'create-token.ts', effects: { items } },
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
  { name: 'without-powertools.ts', effects: calls('/bookings'), input: (id) => ({ id }) },
];

const imported = ['clients.ts', 'back-office.ts', 'book-courier.ts'];
const examples = project([...new Set(CASES.map(({ name }) => name)), ...imported]);
const adapt = (code) =>
  code
    .replace(/TableName: '(orders|tokens)'/, `TableName: '${ITEMS}'`)
    .replace("'powertools'", "'crashed-powertools'");

// A call that gets past its spy still stays on this machine.
const { stripe, ses } = await (await startServices()).connect(examples);
const nowhere = await closedUrl();
for (const name of ['BACK_OFFICE_URL', 'COURIER_URL']) process.env[name] = nowhere;

jest.spyOn(stripe.paymentIntents, 'create').mockImplementation(payments);
jest.spyOn(stripe.refunds, 'create').mockImplementation(refunds);
jest.spyOn(ses, 'sendEmail').mockImplementation(emails);
jest
  .spyOn(globalThis, 'fetch')
  .mockImplementation(async (url, init) => new Response(await api[new URL(url).pathname](init)));
afterAll(() => jest.restoreAllMocks());

async function check({ name, handler = 'handler', effects, input = post(BUYER) }, edit = (code) => code) {
  const example = await examples.load(name, (code) => edit(adapt(code)));
  return crashTest({ invoke: (key, context) => example[handler](input(key), context), effects });
}

test.each(CASES.map((each) => [each.name, each.handler ?? 'handler', each]))(
  '%s: %s',
  async (_file, _handler, example) => {
    expect((await check(example)).trials).toBeGreaterThan(5);
  },
);

test.each([
  ['refund-payment.ts', "downstreamKey(context, 'refund')", 'crypto.randomUUID()'],
  ['pay.ts', 'if (!isDeclined(error)) throw error;', ''],
])('%s fails without its %s', async (file, safe, unsafe) => {
  const example = CASES.find(({ name }) => name === file);
  await expect(check(example, (code) => code.replace(safe, unsafe))).rejects.toThrow('not safe to retry');
});

test("a handler that takes every error of Stripe's for a decline fails only with the fake's timeouts", async () => {
  const careless = (code) => code.replaceAll('isDeclined(error)', '/^Stripe/.test(error.type)');
  await expect(check({ name: 'pay.ts', effects: { payments } }, careless)).rejects.toThrow(
    /2, not 1, after .* took effect and then failed with StripeConnectionError.*StripeAPIError/s,
  );
  const { createPayment } = await printedFake.load('test/fake-stripe.ts', (code) =>
    code.replace(/timeouts: .*/, ''),
  );
  stripe.paymentIntents.create.mockImplementation(createPayment);
  await check({ name: 'pay.ts', effects: { createPayment } }, careless).finally(() =>
    stripe.paymentIntents.create.mockImplementation(payments),
  );
});

test('no example that protects a function is left out', () => {
  const withNoEffect = ['refunds.ts', 'cors.ts', 'webhook.ts'];
  // The first is there to show a failure. sql.test.ts has the second, and powertools.test.ts the third.
  const elsewhere = ['crash-check.mjs', 'place-order.ts', 'with-both.ts'];
  // These pages print their own crash tests.
  const selfTested = PAGES.filter(({ path }) => /(testing|streaming)\.md/.test(path));
  const known = [...CASES.map(({ name }) => name), ...withNoEffect, ...elsewhere];
  const protecting = EXAMPLES.filter(
    ({ code }) => /\b(wrap|once)\(/.test(code) && !selfTested.some(({ text }) => text.includes(code)),
  );
  expect(protecting.map(({ name }) => name).sort()).toEqual([...new Set(known)].sort());
});

test("the README's check prints what the README says, and passes with its fix", async () => {
  const { text } = PAGES.find(({ path }) => path === 'README.md');
  const { code } = EXAMPLES.find(({ name }) => name === 'crash-check.mjs');
  const runCheck = (source) => {
    const program = source.replace(/'middy-idempotency-key(\/\w+)?'/g, (_, entry) =>
      JSON.stringify(join(ROOT, entry ? `${entry}/index.ts` : 'lambda/wrap.ts')),
    );
    return run(process.execPath, ['--input-type=module', '-e', program], { cwd: examples.folder });
  };
  const [, failure] = /```text\n(This handler[\s\S]*?)```/.exec(text);
  expect(await runCheck(code)).toMatchObject({ status: 1, stdout: expect.stringContaining(failure) });
  const [, success] = /`(Safe to retry: .*?)`/.exec(text);
  const fixed = code.replace("'my-shop'", "'my-shop', atMostOnce: true");
  expect(await runCheck(fixed)).toMatchObject({ status: 0, stdout: `${success}\n` });
});
