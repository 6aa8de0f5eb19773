// The advice of docs/helpers.md, with the real clients of Stripe and SES. crash.test.ts adds the crashes.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { TransactWriteItemsCommand } from '@aws-sdk/client-dynamodb';
import { describe, expect, test } from '@jest/globals';
import { downstreamKey, step } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, client, created, operation, refusalOf, UNKNOWN } from '../../support/harness.ts';
import { succeed } from '../../support/run.ts';
import { bundleWithEsbuild, callBundle, evaluate, project } from './printed.ts';
import { closedUrl, SES_REFUSALS, startServices } from './services.ts';

captureLogs();
const ORDERS = 'helpers-orders';
await createTable(client, ORDERS, { partitionKey: 'id' });
const services = await startServices();
const examples = project([
  'clients.ts',
  'refund-payment.ts',
  'invite.ts',
  'checkout.ts',
  'pay.ts',
  'bill.ts',
]);
await services.connect(examples);

/** Gives a function that sends this body under one key, to a new instance each time. */
function requestTo(name, body) {
  const key = randomUUID();
  return async () => {
    const { handler } = await examples.load(name, (code) => code.replace("'orders'", `'${ORDERS}'`));
    return handler(event(key, { body: JSON.stringify(body) }), context());
  };
}
const cardsChargedTo = (customer) =>
  services.payments.filter((payment) => payment.customer === customer).map((each) => each.payment_method);
const emailsTo = (email) => services.emails.filter((to) => to === email);

test('the refund reaches Stripe', async () => {
  const { body } = await requestTo('refund-payment.ts', { paymentId: 'pi_1' })();
  expect(services.refunds).toEqual([{ ...JSON.parse(body), payment_intent: 'pi_1' }]);
});

test('an email that SES sent before it failed is sent again by neither the SDK nor the retry', async () => {
  const email = randomUUID();
  const send = requestTo('invite.ts', { email });
  services.mailFaults.push('fail after sending');
  await expect(send()).rejects.toMatchObject({ $metadata: { httpStatusCode: 500 } });
  expect([refusalOf(await send()), emailsTo(email)]).toEqual([UNKNOWN, [email]]);
});

test.each(Object.keys(SES_REFUSALS))(
  "after SES's %s, the checkout's retry sends the receipt, and charges once",
  async (name) => {
    const [customer, email] = [randomUUID(), randomUUID()];
    const send = requestTo('checkout.ts', { customer, card: 'visa', email });
    services.mailFaults.push(name);
    await expect(send()).rejects.toMatchObject({ name });
    expect([(await send()).statusCode, cardsChargedTo(customer), emailsTo(email)]).toEqual([
      201,
      ['visa'],
      [email],
    ]);
  },
);

test("the checkout works with Stripe's and SES's clients inside its bundle", async () => {
  const [customer, email] = [randomUUID(), randomUUID()];
  writeFileSync(
    join(examples.folder, 'shop.ts'),
    examples.read('checkout.ts').replace("'orders'", `'${ORDERS}'`),
  );
  const request = event(randomUUID(), { body: JSON.stringify({ customer, card: 'visa', email }) });
  const { response } = await callBundle(
    await bundleWithEsbuild(examples.folder, 'shop.ts'),
    'shop.handler',
    request,
  );
  expect([response.statusCode, cardsChargedTo(customer), emailsTo(email)]).toEqual([201, ['visa'], [email]]);
});

// In a process of its own, because under Jest the SDK replaces a socket's error with one that has no code.
test("wasNotSent knows the SES client's error for a refused connection", async () => {
  const program = `import { sendMail, wasNotSent } from './clients.ts';
    console.log(String(await sendMail('ada@example.com', 'Hello').catch(wasNotSent)));`;
  const options = { cwd: examples.folder, env: { AWS_ENDPOINT_URL_SESV2: await closedUrl() } };
  expect(await succeed(process.execPath, ['--input-type=module', '-e', program], options)).toBe('true\n');
});

test("Stripe's decline is still a decline once it is kept, so the backup card pays", async () => {
  const [customer, card] = [randomUUID(), randomUUID()];
  services.declined.add(card);
  const { statusCode } = await requestTo('pay.ts', { customer, card, backupCard: 'backup' })();
  expect([statusCode, cardsChargedTo(customer)]).toEqual([201, ['backup']]);
});

test('the billing job gets past a decline only in its next round', async () => {
  const [customer, card] = [randomUUID(), randomUUID()];
  const { handler } = await examples.load('bill.ts');
  const bill = (round) => handler({ customer, card, month: '2026-01', round }, context());
  services.declined.add(card);
  expect(await bill(1)).toBe('declined');
  services.declined.delete(card);
  expect([await bill(1), await bill(2), await bill(2)]).toEqual(['declined', 'paid', 'paid']);
  expect(cardsChargedTo(customer)).toEqual([card]);
});

/** Runs `work` in an attempt that fails and in its retry, and gives both results. */
async function inTwoAttempts(work) {
  const results = [];
  const send = operation().instance(async (run, context) => {
    results.push(await work(context, run));
    return run === 1 ? { statusCode: 500 } : created(run);
  });
  await send();
  await send();
  return results;
}

test("a key that is cut to 36 characters is the same on the retry, and DynamoDB takes it as a transaction's token", async () => {
  const [first, retry] = await inTwoAttempts(async (context) => {
    const ClientRequestToken = await evaluate("downstreamKey(context, 'refund').slice", {
      downstreamKey,
      context,
    });
    const TransactItems = [{ Put: { TableName: ORDERS, Item: { id: { S: 'cut' } } } }];
    await client.send(new TransactWriteItemsCommand({ TransactItems, ClientRequestToken }));
    return ClientRequestToken;
  });
  expect([first.length, retry]).toEqual([36, first]);
});

test.each([
  ['in a step lets the retry finish', (scope) => evaluate("await step(context, 'check'", scope), 201],
  ["outside a step meets the first attempt's write", ({ isTaken, email }) => isTaken(email), 422],
])('a check %s', async (_, check, status) => {
  const [users, email] = [new Set(), 'ada@example.com'];
  const send = operation().instance(async (run, context) => {
    if (await check({ step, context, email, isTaken: (email) => users.has(email) }))
      return { statusCode: 422 };
    await step(context, 'save', () => void users.add(email));
    return run === 1 ? { statusCode: 500 } : created(run);
  });
  await send();
  expect((await send()).statusCode).toBe(status);
});

describe('when another of two offers answers first on the retry', () => {
  const offers = ['a', 'b'];

  test('a race inside a step has the same winner', async () => {
    const winners = await inTwoAttempts((context, run) => {
      const getQuote = (offer) => (offer === offers[run - 1] ? offer : sleep(10, offer));
      return evaluate("await step(context, 'choose'", { step, context, offers, getQuote });
    });
    expect(winners).toEqual(['a', 'a']);
  });

  test('allSettled gives two kept failures in the same order', async () => {
    const failures = await inTwoAttempts(async (context, run) => {
      const ask = async (offer) => {
        if (offer !== offers[run - 1]) await sleep(20);
        return step(context, offer, () => Promise.reject(new Error(`${offer}${run}`)), {
          shouldRetry: false,
        });
      };
      return (await Promise.allSettled(offers.map(ask))).map(({ reason }) => reason.message);
    });
    expect(failures).toEqual(Array(2).fill(['a1', 'b1']));
  });
});
