// crashTest and testContext with the middleware inside an app.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import express from 'express';
import { Hono } from 'hono';
import { streamSSE } from 'hono/streaming';
import serverless from 'serverless-http';
import { idempotency as forExpress } from '../../../lambda/express.ts';
import { idempotency as forHono } from '../../../lambda/hono.ts';
import { commit, downstreamKey, step } from '../../../lambda/wrap.ts';
import { crashTest, fakeService, testContext } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs } from '../../support/harness.ts';
import { keyed, newFakeShop } from '../../testing/fakes.ts';
import { errorOf } from '../../testing/shop.ts';

captureLogs();

const AT_MOST_ONCE = { atMostOnce: true };

function honoWith(route, options) {
  const app = new Hono().onError((error, c) => c.text(error.message, 500));
  app.post('/refunds', forHono({ org: 'acme', ...options }), route);
  return (key, lambdaContext) =>
    app.request('/refunds', { method: 'POST', headers: { 'Idempotency-Key': key } }, { lambdaContext });
}

function expressWith(route, options) {
  const app = express().post('/refunds', forExpress({ org: 'acme', ...options }), route);
  const handler = serverless(app.use((error, _req, res, _next) => res.status(500).send(error.message)));
  return (key, context) => handler(event(key), context);
}

const textOf = (answer) => answer.text?.() ?? answer.body;

describe.each([
  [
    'Hono',
    (work, options) => honoWith(async (c) => c.json({ id: await work(c.get('idempotency')) }, 201), options),
  ],
  [
    'Express',
    (work, options) =>
      expressWith(async (req, res) => res.status(201).json({ id: await work(req.idempotency) }), options),
  ],
])('%s', (_, around) => {
  const saveOrder = (shop, context, id = randomUUID()) =>
    step(context, 'order', (ctx) => commit(ctx, shop.order(id), id));

  test.concurrent('a checkout with steps passes', async () => {
    const shop = newFakeShop();
    const invoke = around(async (context) => {
      await step(context, 'charge', (ctx) => shop.wallet(downstreamKey(ctx, 'charge')));
      const id = await saveOrder(shop, context);
      await step(context, 'receipt', () => shop.mail(), AT_MOST_ONCE);
      return id;
    });
    const check = async (answer) =>
      expect(await shop.hasOrder(JSON.parse(await textOf(answer)).id)).toBe(true);
    expect(await crashTest({ invoke, effects: shop.effects, check })).toEqual({ trials: 34, unknown: 6 });
  });

  test.concurrent('a plain write fails, and its advice works in an app', async () => {
    const shop = newFakeShop();
    const { message } = await errorOf({ invoke: around(() => shop.putOrder()), effects: shop.effects });
    expect(message).toContain('step(context, label, (ctx) => commit(ctx, writes, result))');
    expect(message).toContain("the context is c.get('idempotency') or req.idempotency");
    await crashTest({ invoke: around((context) => saveOrder(shop, context)), effects: shop.effects });
  });

  test.concurrent('a plain email fails, and its advice works in an app', async () => {
    const { mail, effects } = newFakeShop();
    const { message } = await errorOf({ invoke: around(() => mail()), effects });
    expect(message).toContain('give it a step of its own, with { atMostOnce: true }');
    await crashTest({ invoke: around((context) => step(context, 'a', () => mail(), AT_MOST_ONCE)), effects });
  });

  test('a forgotten context is named, and the route does not run', async () => {
    const { mail, effects } = newFakeShop();
    const invoke = around(() => mail());
    const { message } = await errorOf({ invoke: (key) => invoke(key), effects });
    expect(message).toMatch(/the app was called without the context.*lambdaContext: context/);
    expect(mail.calls).toEqual([]);
  });

  test('a commit outside a step is named, although the app turns its error into a 500', async () => {
    const { mail, order, effects } = newFakeShop();
    for (const first of [() => {}, mail]) {
      const invoke = around(async (context) => commit(context, order(), await first()));
      expect((await errorOf({ invoke, effects })).message).toMatch(/500.*only inside a step/);
    }
  });

  test('with testContext, the route runs every time and needs no table', async () => {
    const shop = newFakeShop();
    const client = { send: () => Promise.reject(new Error('It was asked')) };
    const invoke = around((context) => saveOrder(shop, context), { client });
    const context = testContext();
    const ids = [];
    for (const key of ['k', 'k']) ids.push(JSON.parse(await textOf(await invoke(key, context))).id);
    expect(context.writes).toEqual(ids.flatMap((id) => shop.order(id)));
    expect(await shop.effects.orders()).toBe(0);
  });
});

const sseOfHono = (onError) => (work) =>
  honoWith((c) =>
    streamSSE(c, (stream) => work(c.get('idempotency'), (data) => stream.writeSSE({ data })), onError),
  );
const sseOfExpress = (work) =>
  expressWith(async (req, res) => {
    const send = (data) => res.write(`data: ${data}\n\n`);
    res.type('text/event-stream');
    await work(req.idempotency, send).catch(() => res.write('event: error\n\n'));
    res.end();
  });

/** Its head has been sent by the time that `work` runs. */
const chat = (work) => async (context, send) => {
  await send('Hello');
  await sleep(2);
  await work(context, send);
  await send('[DONE]');
};
const isWhole = async (answer) => expect(await textOf(answer)).toMatch(/\[DONE]\n\n$/);

describe.each([
  ['Hono', sseOfHono(async () => {})],
  ['Express', sseOfExpress],
])('an event stream of %s', (_, around) => {
  test.concurrent('that broke off is retried, so a keyed call passes and a plain one fails', async () => {
    const bill = keyed();
    const optionsWith = (keyOf) => ({
      invoke: around(chat((context) => bill(keyOf(context)))),
      effects: { bill },
      check: isWhole,
    });
    const safe = optionsWith((context) => downstreamKey(context, 'bill'));
    expect(await crashTest(safe)).toEqual({ trials: 12, unknown: 0 });
    const { message } = await errorOf(optionsWith(() => undefined));
    expect(message).toContain('bill: 2, not 1, after bill took effect and then timed out');
  });

  test.concurrent('passes with an atMostOnce step', async () => {
    const mail = fakeService(() => {});
    const invoke = around(chat((context) => step(context, 'receipt', () => mail(), AT_MOST_ONCE)));
    expect(await crashTest({ invoke, effects: { mail }, check: isWhole })).toEqual({
      trials: 18,
      unknown: 6,
    });
  });

  test.concurrent('fails if every retry breaks off, although the totals are right', async () => {
    const rows = new Set();
    function insert(context) {
      const key = downstreamKey(context, 'row');
      if (rows.has(key)) throw new Error('It exists');
      rows.add(key);
    }
    const { findings } = await errorOf({ invoke: around(chat(insert)), effects: { rows: () => rows.size } });
    expect(findings).toMatchObject([{ effect: 'status', expected: 200, actual: 'a failed 200' }]);
  });

  test.concurrent('fails if a skipped step wrote to it', async () => {
    const { order, effects } = newFakeShop();
    const save = (context, send) =>
      step(context, 'a', (ctx) => commit(ctx, order(), null).then(() => send('Saved')));
    const check = async (answer) => expect(await textOf(answer)).toContain('Saved');
    const { message } = await errorOf({ invoke: around(chat(save)), effects, check });
    expect(message).toContain('Return that text from the step');
  });
});

test("a throw that Hono's streamSSE hides is found, and the advice names its error handler", async () => {
  const bill = keyed();
  const invoke = sseOfHono()(chat((context) => bill(downstreamKey(context, 'bill'))));
  const { message } = await errorOf({ invoke, effects: { bill }, check: isWhole });
  expect(message).toContain('an error handler as its third argument');
});
