// Each handler fails with a piece of advice, and passes once that advice is applied as it is written.
import { randomUUID } from 'node:crypto';
import { PGlite } from '@electric-sql/pglite';
import { describe, expect, test } from '@jest/globals';
import '../../../local/awslambda.ts';
import { commit, downstreamKey, step, wrap } from '../../../lambda/wrap.ts';
import { callStreaming, crashTest } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs } from '../../support/harness.ts';
import { http, newFakeShop } from '../../testing/fakes.ts';
import { errorOf, newShop } from '../../testing/shop.ts';

captureLogs();

/** Every paragraph of advice must have these words, so that none leads elsewhere. */
async function expectAdvice(options, words) {
  const [, ...paragraphs] = (await errorOf(options)).message.split('\n\n');
  const advice = paragraphs
    .filter((_, index) => paragraphs[index - 1]?.startsWith(' '))
    .map((text) => text.replace(/\s+/g, ' '));
  expect(advice.length).toBeGreaterThan(0);
  for (const text of advice) expect(text).toContain(words);
  return advice.join('\n');
}

const passes = async (options) => expect(await crashTest(options)).toMatchObject({ unknown: 0 });

describe("a check or a read that sees the first attempt's write", () => {
  const save = (shop, context, key) => step(context, 'user', (ctx) => commit(ctx, shop.order(key), null));
  const subscribe = (shop, context, ...args) =>
    step(context, 'subscribe', (ctx) => shop.wallet(downstreamKey(ctx, 'a'), ...args));
  const answering = (statusCode) => async (shop, context, key, isTaken) => {
    if (isTaken) return { statusCode };
    await save(shop, context, key);
    await subscribe(shop, context);
  };

  test.concurrent.each([
    ['refuses the retry', answering(422)],
    ['takes the work for done', answering(201)],
    [
      "changes a call's arguments",
      async (shop, context, key, isTaken) => {
        await save(shop, context, key);
        await subscribe(shop, context, { hasTrial: !isTaken });
      },
    ],
    [
      'changes the answer',
      (shop, context, key, isTaken) =>
        save(shop, context, key).then(() => ({ statusCode: 201, body: isTaken ? 'Known' : undefined })),
      ({ body }) => expect(body).not.toBe('Known'),
    ],
  ])('and %s', async (...[, rest, check]) => {
    function optionsWith(around) {
      const shop = newFakeShop();
      const invoke = http(async (context, key) =>
        rest(shop, context, key, await around(context, () => shop.hasOrder(key))),
      );
      return { invoke, effects: shop.effects, check };
    }
    await expectAdvice(
      optionsWith((_, read) => read()),
      'Put that check in a step of its own, and return what it found',
    );
    await passes(optionsWith((context, read) => step(context, 'check', read)));
  });
});

function streaming(work) {
  const handler = wrap(
    awslambda.streamifyResponse(async (_, stream, context) => {
      await work(context, stream);
      stream.end('[DONE]');
    }),
  );
  return (key, context) => callStreaming(handler, event(key), context);
}

test('a write in a streaming handler', async () => {
  const { putOrder, order, effects } = newShop();
  const advice = await expectAdvice(
    { invoke: streaming(() => putOrder()), effects },
    'step(context, label, (ctx) => commit(ctx, writes, result))',
  );
  expect(advice).not.toContain('commit(context');
  const invoke = streaming((context) => step(context, 'order', (ctx) => commit(ctx, order(), null)));
  await passes({ invoke, effects });
});

test('a skipped step that wrote to the stream', async () => {
  const { charge, effects } = newShop();
  const optionsWith = (after) => ({
    invoke: streaming(async (context, stream) => {
      let hasWritten = false;
      const text = await step(context, 'ask', async (ctx) => {
        await charge(downstreamKey(ctx, 'ask'));
        stream.write('Hello');
        hasWritten = true;
        return 'Hello';
      });
      after(stream, text, hasWritten);
    }),
    effects,
    check: ({ body }) => expect(body).toBe('Hello[DONE]'),
  });
  const advice = await expectAdvice(
    optionsWith(() => {}),
    'Return that text from the step. If this attempt has not written it, write it after the step.',
  );
  expect(advice).not.toMatch(/\bid\b/);
  await passes(optionsWith((stream, text, hasWritten) => hasWritten || stream.write(text)));
});

test('an id that a streaming handler makes outside its step still gets the advice on ids', async () => {
  const { order, hasOrder, effects } = newFakeShop();
  const invoke = streaming(async (context, stream) => {
    const id = randomUUID();
    await step(context, 'order', (ctx) => commit(ctx, order(id), null));
    stream.write(id);
  });
  const check = ({ body }) => hasOrder(body.replace('[DONE]', ''));
  await expectAdvice({ invoke, effects, check }, 'an id is made outside the step');
});

test('an UPDATE in SQL', async () => {
  const postgres = await PGlite.create();
  await postgres.exec(`CREATE TABLE done (key text UNIQUE); CREATE TABLE stock AS SELECT 999 AS quantity`);
  const LOWER = 'UPDATE stock SET quantity = quantity - 1';
  const effects = { stock: async () => (await postgres.query('SELECT * FROM stock')).rows[0].quantity };
  const inTransaction = (context) =>
    postgres.transaction(async (sql) => {
      const key = downstreamKey(context, 'stock');
      const { affectedRows } = await sql.query('INSERT INTO done VALUES ($1) ON CONFLICT DO NOTHING', [key]);
      if (affectedRows === 1) await sql.query(LOWER);
    });
  try {
    await expectAdvice(
      { invoke: http(() => postgres.query(LOWER)), effects },
      'An UPDATE in SQL: begin a transaction by inserting that key into a unique column, with ON CONFLICT DO ' +
        'NOTHING. Make the UPDATE in the same transaction, and only if that row was new.',
    );
    await passes({ invoke: http(inTransaction), effects });
  } finally {
    await postgres.close();
  }
}, 120_000);
