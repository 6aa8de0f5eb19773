import { describe, expect, test } from '@jest/globals';
import middy7 from '@middy/core';
import cors from '@middy/http-cors';
import errorHandler from '@middy/http-error-handler';
import jsonBodyParser from '@middy/http-json-body-parser';
import express from 'express';
import { Hono } from 'hono';
import { handle } from 'hono/aws-lambda';
import middy3 from 'middy3';
import middy4 from 'middy4';
import middy5 from 'middy5';
import middy6 from 'middy6';
import serverless from 'serverless-http';
import { commit, idempotency, wrap } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  created,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  until,
} from '../../support/harness.ts';

captureLogs();

const json = { headers: { 'Content-Type': 'application/json' } };
const never = () => new Promise(() => {});
const fail = () => Promise.reject(Object.assign(new Error('no'), { statusCode: 400 }));

describe.each([
  [3, middy3],
  [4, middy4],
  [5, middy5],
  [6, middy6],
  [7, middy7],
])('with Middy %i', (_, middy) => {
  const chain = (extend = (handler) => handler, config = {}) =>
    operation((handler, options) => extend(middy(handler, config).use(idempotency(options))));

  test.each([[created(1)], [undefined]])('%j runs once, replays and refuses another body', async (result) => {
    const op = chain();
    await op.instance(() => result)();
    expect(await op.instance()()).toEqual(result ? replayOf(result) : null);
    expect(refusalOf(await op.instance()({ body: '' }))).toEqual(REUSED);
    expect(op.runs).toBe(1);
  });

  test('requests that overlap on one instance share nothing, even with one `internal` and one context', async () => {
    const op = chain(undefined, { internal: {} });
    const { handler } = op.instance(async (_run, own, { body }) => {
      await until(() => op.runs === 4);
      return commit(own, [], { statusCode: 200, body });
    });
    const shared = context();
    const names = ['a', 'b', 'c', 'd'];
    await Promise.all(names.map((body) => handler(event(body + op.key, { body }), shared)));
    for (const body of names) {
      expect(await op.instance().handler(event(body + op.key, { body }), shared)).toEqual(
        replayOf({ statusCode: 200, body }),
      );
    }
  });

  test.each([
    ['its TimeoutError', { timeoutEarlyInMillis: 29_700 }, 30_000],
    ['a custom 408', { timeoutEarlyResponse: () => ({ statusCode: 408 }) }, 500],
  ])('an early timeout with %s leaves the claim to its lease', async (_, config, timeoutMs) => {
    const op = chain(undefined, config);
    await op
      .instance(never)({}, context(timeoutMs))
      .catch(() => {});
    expect(op.kinds()).toEqual(['unrecorded']);
    expect(await op.state()).toBe('running');
  });

  test('so does an early timeout that a later error handler has turned into a 500', async () => {
    const op = chain((handler) => handler.use(errorHandler({ logger: false })), {
      timeoutEarlyInMillis: 29_700,
    });
    expect((await op.instance(never)()).statusCode).toBe(500);
    expect([op.kinds(), await op.state()]).toEqual([['unrecorded'], 'running']);
  });

  test('so does an early timeout in a chain that has the middleware twice', async () => {
    const op = chain((handler) => handler.use(idempotency({ org: 'second' })), {
      timeoutEarlyInMillis: 29_700,
    });
    await expect(op.instance(never)()).rejects.toThrow(/Timeout|aborted/);
    expect([op.kinds(), await op.state()]).toEqual([['unrecorded'], 'running']);
  });

  test('so does the early timeout of a chain inside wrap', async () => {
    const op = operation((handler, options) =>
      wrap(middy(handler, { timeoutEarlyInMillis: 29_700 }), options),
    );
    await expect(op.instance(never)()).rejects.toThrow(/Timeout|aborted/);
    expect([op.kinds(), await op.state()]).toEqual([['unrecorded'], 'running']);
  });

  test('a later middleware that throws frees the key, even if an error handler answers', async () => {
    const op = chain((handler) => handler.before(fail).use(errorHandler({ logger: false })));
    expect((await op.instance()()).statusCode).toBe(400);
    expect([op.kinds(), await op.item()]).toEqual([['freed'], undefined]);
  });

  test('a later middleware that returns early leaves the claim to its lease', async () => {
    const op = chain((handler) => handler.before(async () => ({ statusCode: 204 })));
    await op.instance()();
    expect(refusalOf(await op.instance(created, { waitMs: 0 })())).toEqual(IN_PROGRESS);
  });

  test("an earlier middleware's throw touches neither a record nor another request's claim", async () => {
    const late = operation((handler, options) => middy(handler).after(fail).use(idempotency(options)));
    await expect(late.instance()()).rejects.toThrow('no');
    expect([late.kinds(), await late.state()]).toEqual([['ran'], 'finished']);

    const early = operation((handler, options) => middy(handler).before(fail).use(idempotency(options)));
    await expect(early.instance()()).rejects.toThrow('no');
    expect([early.outcomes, await early.item()]).toEqual([[], undefined]);
  });

  test('CORS outside wrap reaches replays and refusals', async () => {
    const send = operation((handler, options) =>
      middy(wrap(handler, options)).use(cors({ origin: '*' })),
    ).instance();
    for (const response of [await send(), await send(), await send({ body: '' })]) {
      expect(response.headers['Access-Control-Allow-Origin']).toBe('*');
    }
  });

  test('a parser inside wrap leaves the raw bytes to be compared', async () => {
    const op = operation((handler, options) => wrap(middy(handler).use(jsonBodyParser()), options));
    const send = op.instance((_run, _context, { body }) => ({ statusCode: 200, body: String(body.cents) }));
    expect((await send(json)).body).toBe('500');
    expect(refusalOf(await send({ ...json, body: '{"cents": 500}' }))).toEqual(REUSED);
  });

  test('a parser that comes first gets an error that says how to order them', async () => {
    const op = operation((handler, options) =>
      middy(handler).use(jsonBodyParser()).use(idempotency(options)),
    );
    await expect(op.instance()(json)).rejects.toThrow(/runs before the parser/);
    expect(op.runs).toBe(0);
  });
});

test('wrap gives a plain handler that passes on its arguments and has no early timeout', async () => {
  const handler = wrap(async (...args) => new Promise((resolve) => setTimeout(resolve, 50, args)));
  const args = [event(undefined), context(10), { signal: 'from an outer chain' }];
  const received = await handler(...args);
  expect(args.map((arg, index) => received[index] === arg)).toEqual([true, true, true]);
  expect([handler.use, handler.length]).toEqual([undefined, 2]);
});

test.each([
  [
    'Express on serverless-http',
    (next) =>
      serverless(
        express()
          .use(express.json())
          .post('/refunds', (request, response) => response.status(201).json(next(request.body))),
      ),
  ],
  ['Hono', (next) => handle(new Hono().post('/refunds', async (c) => c.json(next(await c.req.json()), 201)))],
])('an app built with %s runs once and replays', async (_, build) => {
  let runs = 0;
  const app = build((body) => ({ ...body, run: ++runs }));
  const { key } = operation();
  const send = () => wrap(app)(event(key, { headers: { ...json.headers, Host: 'shop.example' } }), context());
  const first = await send();
  expect([first.statusCode, first.body]).toEqual([201, '{"cents":500,"run":1}']);
  expect(await send()).toEqual(replayOf({ ...first, cookies: undefined }));
  expect(runs).toBe(1);
});
