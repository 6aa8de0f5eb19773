// Handlers that are safe to retry, and handlers that are not, each in its own way. It runs on both engines.
import { randomBytes, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import express from 'express';
import serverless from 'serverless-http';
import { commit, downstreamKey, idempotency, once, step, wrap } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { crashTest } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs, client } from '../../support/harness.ts';
import { CREATED, errorOf, newShop, overHttp } from '../../testing/shop.ts';

captureLogs();
await createTable(client, 'crash-app', { partitionKey: 'PK', sortKey: 'SK' });

const AT_MOST_ONCE = { atMostOnce: true };
const BEFORE_RESPONSE = 'after the handler ended, before its response was recorded';
const AGAIN = 'when it was sent again after it had finished';
const TWICE = 'when it was sent twice at once';

const created = (work) => async (event, context) => {
  await work(context, event);
  return CREATED;
};
const wrapped = (work, options) => overHttp(wrap(created(work), options));
const committing = (shop, options) =>
  overHttp(wrap((_, context) => commit(context, shop.order(), CREATED), options));
const inChain = (work) => overHttp(middy(created(work)).use(idempotency()));

function inExpress(work) {
  const app = express().post('/refunds', async (req, res) => {
    await work(req.apiGateway.context);
    res.status(201).json({});
  });
  return overHttp(wrap(serverless(app)));
}

function job(work, options) {
  const run = once((_, context) => work(context), { name: 'job', key: (id) => id, ...options });
  return (key, context) => run(key, context);
}

/** A queue's handler, with a batch that has one message twice. */
function batch(work) {
  const run = once((_, context) => work(context), { name: 'job', key: (id) => id });
  return async (key, context) => {
    const ids = [`${key}-1`, `${key}-2`, `${key}-1`];
    const results = await Promise.allSettled(ids.map((id) => run(id, context)));
    const failed = ids.filter((_, index) => results[index].status === 'rejected');
    return { batchItemFailures: failed.map((itemIdentifier) => ({ itemIdentifier })) };
  };
}

/** The checkout of test/crash/checkout, which is killed with SIGKILL there. */
function checkout(shop, { withSteps }) {
  return wrapped(async (context) => {
    const part = (label, work, options) => (withSteps ? step(context, label, work, options) : work(context));
    await part('charge', (ctx) => shop.charge(downstreamKey(ctx, 'charge')));
    await part('order', (ctx) => (withSteps ? commit(ctx, shop.order(), 'id') : shop.putOrder()));
    await part('email', () => shop.mail(), AT_MOST_ONCE).catch((error) => {
      if (error.code !== 'idempotency_outcome_unknown') throw error;
    });
  });
}

// Each row has a name, how many trials end with an unknown outcome, and the handler.
const SAFE = [
  ['commit', 0, (shop) => committing(shop)],
  ["commit under 'reject'", 0, (shop) => committing(shop, { concurrency: 'reject' })],
  ["commit under 'race'", 0, (shop) => committing(shop, { concurrency: 'race' })],
  ["commit under 'optimistic'", 0, (shop) => committing(shop, { concurrency: 'optimistic' })],
  [
    "commit under 'reject', with a refusal of its own",
    0,
    (shop) => committing(shop, { concurrency: 'reject', formatRefusal: () => ({ statusCode: 409 }) }),
  ],
  [
    "atMostOnce in the user's own table",
    2,
    (shop) =>
      wrapped(() => shop.mail(), {
        atMostOnce: true,
        tableName: 'crash-app',
        tableSchema: { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' },
      }),
  ],
  ['downstreamKey', 0, (shop) => wrapped((context) => shop.charge(downstreamKey(context, 'charge')))],
  ['the checkout with steps', 2, (shop) => checkout(shop, { withSteps: true })],
  ['once with commit', 0, (shop) => job((context) => commit(context, shop.order(), 1))],
  ['once with atMostOnce', 2, (shop) => job(() => shop.mail(), AT_MOST_ONCE)],
  ['a batch of once calls', 0, (shop) => batch((context) => shop.charge(downstreamKey(context, 'charge')))],
  [
    'nested steps',
    0,
    (shop) =>
      wrapped((context) =>
        step(context, 'pay', async (pay) => {
          await step(pay, 'card', (ctx) => shop.charge(downstreamKey(ctx, 'card')));
          await step(pay, 'order', (ctx) => commit(ctx, shop.order(), 1));
        }),
      ),
  ],
  [
    'parallel steps',
    2,
    (shop) =>
      wrapped((context) =>
        Promise.all([
          step(context, 'mail', () => shop.mail(20), AT_MOST_ONCE),
          step(context, 'order', (ctx) => commit(ctx, shop.order(), 1)),
        ]),
      ),
  ],
  [
    'a fallback after a kept failure',
    0,
    (shop) =>
      wrapped((context) =>
        step(context, 'card', () => Promise.reject(new Error('Declined')), { shouldRetry: false }).catch(() =>
          step(context, 'wallet', (ctx) => shop.charge(downstreamKey(ctx, 'wallet'))),
        ),
      ),
  ],
  [
    'a Middy chain',
    0,
    (shop) => inChain((context) => step(context, 'order', (ctx) => commit(ctx, shop.order(), 1))),
  ],
  [
    'Express',
    0,
    (shop) => inExpress((context) => step(context, 'order', (ctx) => commit(ctx, shop.order(), 1))),
  ],
  [
    'a response that is stored in pieces',
    0,
    (shop) => {
      const response = { statusCode: 201, body: randomBytes(420_000).toString('base64') };
      return overHttp(wrap((_, context) => commit(context, shop.order(), response)));
    },
  ],
];

// Each row has a name, every finding as [effect, actual, expected, moment], words of the advice, and the handler.
const UNSAFE = [
  [
    'an email with wrap alone',
    [['emails', 2, 1, BEFORE_RESPONSE]],
    'Anything else: give wrap the option { atMostOnce: true }',
    (shop) => wrapped(() => shop.mail()),
  ],
  [
    "a DynamoDB write without commit, under 'reject'",
    [['orders', 2, 1, BEFORE_RESPONSE]],
    'A DynamoDB write: make it with commit',
    (shop) => wrapped(() => shop.putOrder(), { concurrency: 'reject' }),
  ],
  [
    'a charge with a random key, in a Middy chain',
    [['charges', 2, 1, BEFORE_RESPONSE]],
    'give it downstreamKey',
    (shop) => inChain(() => shop.charge(randomUUID())),
  ],
  [
    'an email in a plain step, in Express',
    [['emails', 2, 1, 'before step "receipt" was recorded']],
    'emails: 2, not 1, after a crash before step "receipt" was recorded',
    (shop) => inExpress((context) => step(context, 'receipt', () => shop.mail())),
  ],
  [
    'the checkout without steps',
    [
      ['emails', 2, 1, BEFORE_RESPONSE],
      ['orders', 2, 1, BEFORE_RESPONSE],
    ],
    '1 of 8 trials failed',
    (shop) => checkout(shop, { withSteps: false }),
  ],
  [
    'an email before a commit',
    [['emails', 2, 1, 'before the handler committed']],
    'a step of its own',
    (shop) => overHttp(wrap((_, context) => shop.mail().then(() => commit(context, shop.order(), CREATED)))),
  ],
  [
    'an email after a commit',
    [['emails', 0, 1, 'after the handler committed']],
    'Call commit inside a step, and give that effect a step of its own',
    (shop) => wrapped((context) => commit(context, shop.order(), CREATED).then(() => shop.mail())),
  ],
  [
    "an email after a step's commit",
    [['emails', 0, 1, 'after step "order" committed']],
    'Move that effect into a step of its own, after step "order"',
    (shop) =>
      wrapped((context) =>
        step(context, 'order', (ctx) => commit(ctx, shop.order(), 1).then(() => shop.mail())),
      ),
  ],
  [
    "an email under 'race'",
    [
      ['emails', 2, 1, BEFORE_RESPONSE],
      ['emails', 2, 1, TWICE],
    ],
    "concurrency: 'race'",
    (shop) => wrapped(() => shop.mail(), { concurrency: 'race' }),
  ],
  [
    "an email under 'optimistic'",
    [
      ['emails', 2, 1, AGAIN],
      ['emails', 2, 1, BEFORE_RESPONSE],
      ['emails', 2, 1, 'after the response of the handler was recorded'],
      ['emails', 2, 1, TWICE],
    ],
    "concurrency: 'optimistic'",
    (shop) => wrapped(() => shop.mail(), { concurrency: 'optimistic' }),
  ],
  [
    'an email in once',
    [['emails', 2, 1, 'before function "job" was recorded']],
    'atMostOnce',
    (shop) => job(() => shop.mail()),
  ],
  [
    'an email in a nested step',
    [['emails', 2, 1, 'before step "mail" in step "notify" was recorded']],
    'give step "mail" the option { atMostOnce: true }',
    (shop) => wrapped((context) => step(context, 'notify', (ctx) => step(ctx, 'mail', () => shop.mail()))),
  ],
  [
    'an email in a step with a random label',
    [['emails', 2, 1, expect.stringMatching(/^before step "mail .*" was recorded$/)]],
    'atMostOnce',
    (shop) =>
      wrapped(async (context) => {
        const id = await step(context, 'id', () => randomUUID());
        await step(context, `mail ${id}`, () => shop.mail());
      }),
  ],
  [
    'a conditional write that the retry trips over',
    [['status', 409, 201, BEFORE_RESPONSE]],
    'such as a row that already exists',
    (shop) =>
      overHttp(
        wrap(({ headers }) =>
          shop.putOrder(headers['idempotency-key'], { ConditionExpression: 'attribute_not_exists(op)' }).then(
            () => CREATED,
            () => ({ statusCode: 409 }),
          ),
        ),
      ),
  ],
  [
    'a once function whose retry always throws',
    [['status', 'error', 'success', 'before function "job" was recorded']],
    'The last attempt threw ConditionalCheckFailedException',
    (shop) =>
      job((context) =>
        shop.putOrder(downstreamKey(context, 'a'), { ConditionExpression: 'attribute_not_exists(op)' }),
      ),
  ],
  [
    'a check of its own that skips the rest',
    [
      ['charges', 0, 1, 'before step "charge" was claimed'],
      ['charges', 0, 1, 'after step "charge" was claimed, before it ran'],
    ],
    'The retry skipped it',
    (shop) => {
      const seen = new Set();
      return wrapped(async (context, { headers }) => {
        if (seen.has(headers['idempotency-key'])) return;
        seen.add(headers['idempotency-key']);
        await step(context, 'charge', (ctx) => shop.charge(downstreamKey(ctx, 'charge')));
      });
    },
  ],
];

test.each(SAFE)('safe: %s', async (_, unknown, make) => {
  const shop = newShop();
  const result = await crashTest({ invoke: make(shop), effects: shop.effects });
  expect(result).toEqual({ trials: expect.any(Number), unknown });
  expect(result.trials).toBeGreaterThanOrEqual(5);
});

test.each(UNSAFE)('unsafe: %s', async (_, findings, words, make) => {
  const shop = newShop();
  const error = await errorOf({ invoke: make(shop), effects: shop.effects });
  expect(error.message).toContain(words);
  expect(error.findings).toEqual(
    findings.map(([effect, actual, expected, moment]) => ({ moment, effect, expected, actual })),
  );
});

describe.each([0, 60])(
  'parallel steps, of which the first takes %i ms and the second the rest of 60',
  (delayMs) => {
    const findingsOf = async (shop, first, options, second) => {
      const invoke = wrapped((context) =>
        Promise.all([
          step(context, 'first', () => sleep(delayMs).then(first), options),
          step(context, 'second', (ctx) => sleep(60 - delayMs).then(() => second(ctx))),
        ]),
      );
      return (await errorOf({ invoke, effects: shop.effects })).findings;
    };

    test('unsafe: a plain step beside a safe one', async () => {
      const shop = newShop();
      expect(await findingsOf(shop, shop.mail, {}, (ctx) => shop.charge(downstreamKey(ctx, 'a')))).toEqual([
        { moment: 'before step "first" was recorded', effect: 'emails', expected: 1, actual: 2 },
      ]);
    });

    // If the kill caught the first step halfway, its unknown outcome would excuse the loss.
    test('unsafe: an effect after a commit, beside an atMostOnce step', async () => {
      const shop = newShop();
      const lossy = (ctx) => commit(ctx, shop.order(), 1).then(() => shop.charge());
      expect(await findingsOf(shop, shop.mail, AT_MOST_ONCE, lossy)).toEqual([
        { moment: 'after step "second" committed', effect: 'charges', expected: 1, actual: 0 },
      ]);
    });
  },
);

test('unsafe: a batch of once calls', async () => {
  const shop = newShop();
  const { findings } = await errorOf({ invoke: batch(() => shop.mail()), effects: shop.effects });
  expect(findings.map(({ moment }) => moment).sort()).toEqual(
    [1, 2].map((n) => `before function "job" for the key "<key>-${n}" was recorded`),
  );
});

test('unsafe: an email outside wrap', async () => {
  const shop = newShop();
  const inner = committing(shop);
  const error = await errorOf({
    invoke: (...args) => shop.mail().then(() => inner(...args)),
    effects: shop.effects,
  });
  expect(error.findings).toContainEqual({ moment: AGAIN, effect: 'emails', expected: 1, actual: 2 });
  expect(error.message).toContain('Move it inside');
});

test('unsafe: an unknown outcome does not excuse a repeat', async () => {
  const shop = newShop();
  const invoke = wrapped(async (context) => {
    await shop.charge();
    await step(context, 'mail', () => shop.mail(), AT_MOST_ONCE);
  });
  const { findings } = await errorOf({ invoke, effects: shop.effects });
  expect(findings).toContainEqual({
    moment: 'before step "mail" was recorded',
    effect: 'charges',
    expected: 1,
    actual: 2,
  });
});

describe('the SQL recipe', () => {
  let postgres;
  beforeAll(async () => {
    postgres = new PGlite();
    await postgres.exec('CREATE TABLE orders (id serial PRIMARY KEY, idempotency_key text NOT NULL UNIQUE)');
  }, 120_000);
  afterAll(() => postgres.close());

  const INSERT = `INSERT INTO orders (idempotency_key) VALUES ($1)
    ON CONFLICT (idempotency_key) DO UPDATE SET idempotency_key = EXCLUDED.idempotency_key RETURNING id`;
  const effects = { rows: async () => (await postgres.query('SELECT id FROM orders')).rows.length };
  const inserting = (labelOf) => {
    const handler = wrap(
      created(async (context) => postgres.query(INSERT, [downstreamKey(context, await labelOf(context))])),
    );
    return (key, context) => handler(event(key), context);
  };

  test('safe: with its label from a step', async () => {
    const invoke = inserting((context) => step(context, 'label', () => randomUUID()));
    expect(await crashTest({ invoke, effects })).toEqual({ trials: 14, unknown: 0 });
  });

  test('unsafe: with a new label on each attempt', async () => {
    expect((await errorOf({ invoke: inserting(() => randomUUID()), effects })).findings).toEqual([
      { moment: BEFORE_RESPONSE, effect: 'rows', expected: 1, actual: 2 },
    ]);
  });
});
