// Handlers whose services are fakes: those that are safe to retry, and those that are not. It runs on both engines.
import { randomUUID } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { commit, downstreamKey, once, step } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { captureLogs } from '../../support/harness.ts';
import {
  batch,
  DECLINED,
  http,
  is,
  isNot,
  isUnknown,
  job,
  NO_STOCK,
  newFakeShop,
  on,
  THROTTLED,
} from '../fakes.ts';
import { errorOf } from '../shop.ts';

captureLogs();

const AT_MOST_ONCE = { atMostOnce: true };
const always = () => true;

const call = (context, label, fake, options) =>
  step(context, label, (ctx) => fake(downstreamKey(ctx, label)), options);
const receipt = (shop, context, options = AT_MOST_ONCE) =>
  step(context, 'receipt', () => shop.mail(), options);
const order = (shop, context) => step(context, 'order', (ctx) => commit(ctx, shop.order(), 1));

const fallback = (shop, options, fallsBackOn) =>
  http((context) =>
    call(context, 'card', shop.card, options).catch(
      on(fallsBackOn, () => call(context, 'wallet', shop.wallet)),
    ),
  );

const refunding = (shop, options, refund = (context) => call(context, 'refund', shop.refund)) =>
  http(async (context) => {
    await call(context, 'card', shop.card);
    return call(context, 'ship', shop.ship, options).catch(
      on(is(NO_STOCK), () => refund(context).then(() => ({ statusCode: 409 }))),
    );
  });

/** A consumer that falls back after its `once` function has ended, so that no call to DynamoDB follows. */
function fallbackOutside(shop, options, keyOf = (key) => key) {
  const pay = once((_, ctx) => shop.card(downstreamKey(ctx, 'card')), {
    name: 'pay',
    key: String,
    ...options,
  });
  return (key, context) => pay(key, context).catch(on(is(DECLINED), () => shop.wallet(keyOf(key))));
}

const created = (id) => ({ statusCode: 201, body: id });
const orderExists = (shop) => async (response) => expect(await shop.hasOrder(response.body)).toBe(true);

// Each row has a name, the number of trials and of unknown outcomes, the handler, and perhaps a check.
const SAFE = [
  ['a keyed call', [12, 0], (shop) => http((context) => shop.card(downstreamKey(context, 'card')))],
  [
    'a wallet after a once function whose decline is kept',
    [16, 0],
    (shop) => fallbackOutside(shop, { shouldRetry: isNot(DECLINED) }),
  ],
  ['an email under atMostOnce', [12, 6], (shop) => http(() => shop.mail(), AT_MOST_ONCE)],
  [
    'the checkout',
    [34, 5],
    (shop) =>
      http(async (context) => {
        await call(context, 'card', shop.card);
        await order(shop, context);
        await receipt(shop, context, { atMostOnce: true, shouldRetry: is(THROTTLED) });
      }),
  ],
  [
    'a wallet after a kept decline',
    [26, 0],
    (shop) => fallback(shop, { shouldRetry: isNot(DECLINED) }, is(DECLINED)),
  ],
  [
    'a decline that is the result of its step',
    [26, 0],
    (shop) =>
      http(async (context) => {
        const charge = (key) => shop.card(key).catch(on(is(DECLINED), () => null));
        if (!(await call(context, 'card', charge))) await call(context, 'wallet', shop.wallet);
      }),
  ],
  [
    'a 402 for a decline',
    [14, 0],
    (shop) =>
      http((context) =>
        shop.card(downstreamKey(context, 'a')).catch(on(is(DECLINED), () => ({ statusCode: 402 }))),
      ),
  ],
  ['a refund after a kept failure', [36, 0], (shop) => refunding(shop, { shouldRetry: isNot(NO_STOCK) })],
  [
    'a receipt whose every error is ignored, before the order',
    [40, 18],
    (shop) =>
      http(async (context) => {
        await receipt(shop, context).catch(() => {});
        await order(shop, context);
      }),
  ],
  [
    'two atMostOnce steps, each in a try of its own',
    [28, 12],
    (shop) =>
      http(async (context) => {
        await receipt(shop, context).catch(on(isUnknown));
        await step(context, 'ship', () => shop.ship(), AT_MOST_ONCE).catch(on(isUnknown));
      }),
  ],
  [
    'an atMostOnce step inside an atMostOnce function, whose 410 is caught',
    [24, 14],
    (shop) => {
      const run = job((context) => receipt(shop, context).then(() => order(shop, context)), AT_MOST_ONCE);
      return (key, context) => run(key, context).catch(on(isUnknown));
    },
  ],
  [
    'a once function that keeps a decline, and throws it',
    [14, 0],
    (shop) => job((context) => shop.card(downstreamKey(context, 'card')), { shouldRetry: isNot(DECLINED) }),
  ],
  [
    'a keyed call that the handler tries again',
    [16, 0],
    (shop) =>
      http((context) => {
        const charge = () => shop.card(downstreamKey(context, 'card'));
        return charge().catch(charge);
      }),
  ],
  [
    'a random id from an earlier step, sent to a keyed API',
    [18, 0],
    (shop) =>
      http(async (context) =>
        shop.card(downstreamKey(context, 'card'), { id: await step(context, 'id', () => randomUUID()) }),
      ),
  ],
  [
    'an id from the step that saves it',
    [14, 0],
    (shop) =>
      http((context) =>
        step(context, 'order', (ctx) => {
          const id = randomUUID();
          return commit(ctx, shop.order(id), id);
        }).then(created),
      ),
    orderExists,
  ],
  [
    'parallel steps',
    [28, 6],
    (shop) => http((context) => Promise.all([call(context, 'card', shop.card), receipt(shop, context)])),
  ],
  [
    'a batch',
    [expect.any(Number), 12],
    (shop) =>
      batch((context) => shop.ship(downstreamKey(context, 'ship')).then(() => receipt(shop, context))),
  ],
  [
    "a keyed call and a commit under 'optimistic'",
    [9, 0],
    (shop) =>
      http(
        (context) =>
          shop.card(downstreamKey(context, 'a')).then(() => commit(context, shop.order(), created(''))),
        {
          concurrency: 'optimistic',
        },
      ),
  ],
];

const BEFORE_RESPONSE = 'after the handler ended, before its response was recorded';
const PAID_TWICE = 'payments: 2, not 1, after payments took effect and then timed out';

// Each row has a name, the totals that go wrong, a line of the message, words of its advice, the handler, and perhaps a check.
const UNSAFE = [
  [
    'a wallet after a decline that is not kept',
    ['payments'],
    'payments: 2, not 1, after payments turned the call away with card_declined, and then a crash before step "wallet" was recorded',
    'give step "card" a shouldRetry that gives false for that error',
    (shop) => fallback(shop, {}, is(DECLINED)),
  ],
  [
    'a wallet after a decline, with no steps',
    ['payments'],
    `with card_declined, and then a crash just ${BEFORE_RESPONSE}`,
    'make the call in a step that catches that error',
    (shop) =>
      http((context) =>
        shop
          .card(downstreamKey(context, 'a'))
          .catch(on(is(DECLINED), () => shop.wallet(downstreamKey(context, 'b')))),
      ),
  ],
  [
    'a wallet after a once function whose decline is not kept',
    ['payments'],
    'payments: 2, not 1, after payments',
    'Keep the failure',
    (shop) => fallbackOutside(shop, {}),
  ],
  [
    'a wallet with no key after a once function whose decline is kept',
    ['payments'],
    'payments: 2, not 1, after payments',
    'The retry did it again',
    (shop) => fallbackOutside(shop, { shouldRetry: isNot(DECLINED) }, () => undefined),
  ],
  [
    'a wallet after any error',
    ['payments'],
    PAID_TWICE,
    'only after an error that proves that nothing happened',
    (shop) => fallback(shop, { shouldRetry: false }, always),
  ],
  [
    'atMostOnce, with a shouldRetry that is always true',
    ['emails'],
    'emails: 2, not 1, after emails took effect and then timed out',
    'because shouldRetry gave true',
    (shop) => http((context) => receipt(shop, context, { atMostOnce: true, shouldRetry: always })),
  ],
  [
    'atMostOnce, with a 429 for any error',
    ['emails'],
    'emails: 2, not 1, after emails took effect and then timed out',
    "the handler's status said that nothing was done",
    (shop) => http(() => shop.mail().catch(() => ({ statusCode: 429 })), AT_MOST_ONCE),
  ],
  [
    'atMostOnce, with a mailer that tries again by itself',
    ['emails'],
    'emails: 2, not 1, after emails took effect and then timed out',
    'Fall back, try again or give',
    (shop) => http(() => shop.mail().catch(() => shop.mail()), AT_MOST_ONCE),
  ],
  [
    'a new random id for a keyed API',
    ['payments'],
    'payments: a known key with other arguments, after a crash just after payments took effect',
    '"id" in argument 2 was',
    (shop) => http((context) => shop.card(downstreamKey(context, 'card'), { id: randomUUID() })),
  ],
  [
    'the same, with every error caught',
    ['payments'],
    'payments: a known key with other arguments',
    'in an earlier step',
    (shop) =>
      http((context) => shop.card(downstreamKey(context, 'card'), { id: randomUUID() }).catch(() => {})),
  ],
  [
    'a row of its own that makes it skip the charge',
    ['payments'],
    'payments: 0, not 1, after a crash before payments was called',
    'The retry skipped it',
    (shop) =>
      http(async (context, key) => {
        if (await shop.hasOrder(key)) return;
        await shop.putOrder(key);
        await shop.card(downstreamKey(context, 'card'));
      }),
  ],
  [
    'one try around the receipt and the order',
    ['orders'],
    'orders: 0, not 1, after a crash before step "receipt" was recorded',
    'Put nothing else in the try',
    (shop) =>
      http((context) =>
        receipt(shop, context)
          .then(() => order(shop, context))
          .catch(on(isUnknown)),
      ),
  ],
  [
    'the same in a once function',
    ['orders'],
    'orders: 0, not 1, after a crash before step "receipt" was recorded',
    'Put nothing else in the try',
    (shop) =>
      job((context) =>
        receipt(shop, context)
          .then(() => order(shop, context))
          .catch(on(isUnknown)),
      ),
  ],
  [
    'an id from outside the step that saves it',
    ['check'],
    'check failed after a crash just after step "order" committed',
    'return it from that step',
    (shop) =>
      http(async (context) => {
        const id = randomUUID();
        await step(context, 'order', (ctx) => commit(ctx, shop.order(id), 1));
        return created(id);
      }),
    orderExists,
  ],
  [
    'a refund after a failure that is not kept',
    ['refunds'],
    'refunds: 1, not 0, after shipments turned the call away with no_stock, and then a crash before step "refund" was recorded',
    'give step "ship" a shouldRetry',
    (shop) => refunding(shop, {}),
  ],
  [
    'a refund with a random key, after a kept failure',
    ['refunds'],
    'refunds: 2, not 1, after shipments turned the call away with no_stock, and then a crash',
    'it sent the service a new key',
    (shop) => refunding(shop, { shouldRetry: isNot(NO_STOCK) }, () => shop.refund(randomUUID())),
  ],
  [
    'a 402 for any error',
    ['status'],
    'status: 402, not 201, after payments took effect and then timed out',
    'Throw any other error on',
    (shop) => http((context) => shop.card(downstreamKey(context, 'a')).catch(() => ({ statusCode: 402 }))),
  ],
  [
    'a kept failure that nothing catches',
    ['status', 'payments'],
    'status: error, not 201, after payments took effect and then timed out',
    'The failure of step "card" was kept',
    (shop) => http((context) => call(context, 'card', shop.card, { shouldRetry: false })),
  ],
  [
    'a once function that keeps a timeout too',
    ['status'],
    'status: error, not success, after payments took effect and then timed out',
    'The failure of function "job" was kept',
    (shop) => job((context) => shop.card(downstreamKey(context, 'card')), { shouldRetry: false }),
  ],
  [
    'a wallet after a card whose outcome is unknown',
    ['payments'],
    'payments: 2, not 1, after a crash before step "card" was recorded',
    'do nothing in its place',
    (shop) => fallback(shop, AT_MOST_ONCE, isUnknown),
  ],
  [
    'an email with wrap alone',
    ['emails'],
    'emails: 2, not 1, after a crash just after emails took effect',
    'If it takes none, give wrap the option { atMostOnce: true }.',
    (shop) => http(() => shop.mail()),
  ],
  [
    'a charge and an email in one step',
    ['emails'],
    'emails: 2, not 1, after a crash before step "all" was recorded',
    'If it takes none, give it a step of its own',
    (shop) => http((context) => call(context, 'all', (key) => shop.card(key).then(() => shop.mail()))),
  ],
  [
    'a batch that sends emails',
    ['emails'],
    'emails: 3, not 2, after emails in function "job" for the key "<key>-2" took effect and then timed out',
    'give function "job" the option { atMostOnce: true }',
    (shop) => batch(() => shop.mail()),
  ],
];

const optionsOf = (make, check, shop = newFakeShop()) => ({
  invoke: make(shop),
  effects: shop.effects,
  check: check?.(shop),
});

// They run at once, because each waits for the clock after every keyed call.
test.concurrent.each(SAFE.map((row) => [row[0], row]))(
  'safe: %s',
  async (_, [, [trials, unknown], make, check]) => {
    expect(await crashTest(optionsOf(make, check))).toEqual({ trials, unknown });
  },
);

test.concurrent.each(UNSAFE.map((row) => [row[0], row]))(
  'unsafe: %s',
  async (_, [, effects, line, advice, make, check]) => {
    const { message, findings } = await errorOf(optionsOf(make, check));

    expect(message).toContain(line);
    expect(message).toContain(advice);
    expect([...new Set(findings.map(({ effect }) => effect))]).toEqual(effects);
    // One list of findings, so one piece of advice fits them all.
    expect(message.match(/\n\n {2}/g)).toHaveLength(1);
  },
);
