// What is particular to Hono: its own middleware, its cache of the body, its timeouts and its streams.
import { setTimeout as sleep } from 'node:timers/promises';
import { zValidator } from '@hono/zod-validator';
import { describe, expect, jest, test } from '@jest/globals';
import { Hono } from 'hono';
import { bodyLimit } from 'hono/body-limit';
import { compress } from 'hono/compress';
import { etag } from 'hono/etag';
import { requestId } from 'hono/request-id';
import { secureHeaders } from 'hono/secure-headers';
import { streamSSE } from 'hono/streaming';
import { timeout } from 'hono/timeout';
import { z } from 'zod';
import { idempotency } from '../../../lambda/hono.ts';
import { downstreamKey, step } from '../../../lambda/wrap.ts';
import { testContext } from '../../../testing/index.ts';
import { context } from '../../support/events.ts';
import { captureLogs, IN_PROGRESS, REUSED, UNAVAILABLE, until } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { succeed } from '../../support/run.ts';
import { appOperation, chunksOf, gate, read, refusalOf } from './apps.ts';

captureLogs();
const LONG = 'a'.repeat(2000);

/** `arrange(guard)` gives the middleware in their order. `send` goes through `app.request`. */
function setUp(route, arrange = (guard) => [guard], options = {}) {
  const op = appOperation();
  const app = new Hono().onError((error, c) => error.getResponse?.() ?? c.text(error.message, 500));
  app.all('/refunds', ...arrange(idempotency(op.options(options))), (c) => route(c, ++op.runs));
  const start = async (request, env) => app.request('/refunds', op.init(request), env);
  return { op, app, start, send: (request, env) => start(request, env).then(read) };
}

const ORDERS = [
  ['before', (other) => (guard) => [other, guard]],
  ['after', (other) => (guard) => [guard, other]],
];

describe.each(ORDERS)('%s the middleware', (order, beside) => {
  test.each([
    ['secureHeaders', secureHeaders(), 'x-frame-options'],
    ['bodyLimit', bodyLimit({ maxSize: 100 }), 'content-type'],
    ['a validator', zValidator('json', z.object({ cents: z.number() })), 'content-type'],
  ])('%s leaves the replay as the first response was', async (_, other, header) => {
    const { send } = setUp(async (c, run) => c.json({ run, ...(await c.req.json()) }, 201), beside(other));
    const [first, again] = [await send(), await send()];
    expect([first.body, again.body, again.isReplay]).toEqual(['{"run":1,"cents":500}', first.body, true]);
    expect([again.headers[header]]).toEqual([first.headers[header] ?? 'missing']);
  });

  test('etag tags a replay as it does the first response', async () => {
    // It tags no POST.
    const { send } = setUp((c, run) => c.json(run), beside(etag()), { methods: ['QUERY'] });
    const [first, again] = [await send({ method: 'QUERY' }), await send({ method: 'QUERY' })];
    expect([again.isReplay, again.headers.etag]).toEqual([true, first.headers.etag ?? 'missing']);
  });

  test('compress gives a body that the caller can read', async () => {
    const { op, app } = setUp((c) => c.text(LONG), beside(compress()));
    const send = await op.serve(app);
    const answers = [await send(), await send({ headers: { 'Accept-Encoding': 'identity' } })];
    expect(answers.map(({ body, headers }) => [body, headers['content-encoding']])).toEqual([
      [LONG, 'gzip'],
      [LONG, order === 'before' ? undefined : 'gzip'],
    ]);
  });

  test(`requestId is ${order === 'before' ? "each request's own" : 'stored'}`, async () => {
    const { send } = setUp((c) => c.text('ok'), beside(requestId()));
    const ids = [await send(), await send()].map(({ headers }) => headers['x-request-id']);
    expect([ids[1].length, ids[0] === ids[1]]).toEqual([36, order === 'after']);
  });

  test('a form validator and the route both get the form', async () => {
    const validator = zValidator('form', z.object({ name: z.string() }));
    const { send } = setUp((c) => c.text(c.req.valid('form').name), beside(validator));
    const form = { body: 'name=Zo%C3%AB', headers: { 'Content-Type': 'application/x-www-form-urlencoded' } };
    expect([await send(form), await send(form)]).toMatchObject([
      { body: 'Zoë' },
      { body: 'Zoë', isReplay: true },
    ]);
  });

  test.each([
    ['its 504', undefined, 504],
    ['whatever onError answers', (_error, c) => c.text('Try later', 202), 202],
  ])('timeout keeps the claim and stops the steps, with %s', async (_, onError, status) => {
    const [working, late] = [gate(), Promise.withResolvers()];
    const route = async (c) => {
      await working.pass();
      late.resolve(await step(c.get('idempotency'), 'late', () => 'ran').catch(({ code }) => code));
      return c.text('done', 201);
    };
    // The timer is held back until the route has started, however slow the database is.
    const timer = async (c, next) => {
      const rest = next();
      if (!(await Promise.race([working.reached.then(() => op.outcomes.length), rest.then(() => 1)])))
        await timeout(1)(c, () => rest);
      await rest;
    };
    const { op, app, send } = setUp(route, beside(timer), { waitMs: 0 });
    if (onError) app.onError(onError);
    expect((await send()).status).toBe(status);
    working.open();
    expect(await late.promise).toBe('idempotency_step_not_started');
    await until(() => op.outcomes.length === 1);
    expect([refusalOf(await send()), op.runs, op.kinds()[0]]).toEqual([IN_PROGRESS, 1, 'unrecorded']);
  });
});

test("a timeout further out still counts if the route's own error follows it", async () => {
  const working = gate();
  const timer = async (c, next) => {
    const rest = next();
    await working.reached;
    await timeout(1)(c, () => rest);
  };
  const { op, send } = setUp(
    () => working.pass().then(() => Promise.reject(new Error('late'))),
    (guard) => [timer, guard],
  );
  expect((await send()).status).toBe(504);
  working.open();
  await until(() => op.outcomes.length === 1);
  expect(await op.state()).toBe('running');
});

test('a request that timeout answers before it has the key does not run', () =>
  withProxy(async (proxy) => {
    const claiming = gate();
    proxy.fail('claim', (call) => claiming.pass().then(call.deliver));
    const { op, send } = setUp(
      (c) => c.text('ran'),
      (guard) => [timeout(5), guard],
      { client: proxy.client },
    );
    expect((await send()).status).toBe(504);
    claiming.open();
    await until(() => op.outcomes.length === 1);
    expect([op.runs, await op.item()]).toEqual([0, undefined]);
  }));

describe('a body that was read before the middleware', () => {
  const after = (readBody) => (guard) => [(c, next) => readBody(c).then(next), guard];
  const route = (c) => c.text('ran');

  test.each(['arrayBuffer', 'blob', 'text', 'json'])('has its bytes after %s()', async (method) => {
    const { op, send } = setUp(
      route,
      after((c) => c.req[method]()),
    );
    await send();
    const plain = new Hono().post('/refunds', idempotency(op.options()), route);
    expect((await plain.request('/refunds', op.init()).then(read)).isReplay).toBe(true);
    expect(refusalOf(await send({ body: '{"cents": 500}' }))).toEqual(REUSED);
  });

  test.each([
    [
      'formData()',
      (c) => c.req.formData(),
      { body: 'a=1', headers: { 'Content-Type': 'application/x-www-form-urlencoded' } },
    ],
    ['a read of the raw request', (c) => c.req.raw.text(), {}],
    ['text() of bytes that are not text', (c) => c.req.text(), { body: new Uint8Array([0xff]) }],
  ])('is a setup error after %s, which each fix mends', async (_, readBody, request) => {
    const { op, send } = setUp(route, after(readBody));
    expect([(await send(request)).body, await op.item()]).toEqual([
      expect.stringContaining('bytes are gone'),
      undefined,
    ]);
    const cached = setUp(
      route,
      after((c) => c.req.arrayBuffer().then(() => readBody(c).catch(() => {}))),
    );
    const hashed = setUp(route, after(readBody), { fingerprint: () => '' });
    expect([(await cached.send(request)).body, (await hashed.send(request)).body]).toEqual(['ran', 'ran']);
  });
});

test.each([
  ['returns no response', () => {}],
  [
    'gives a body that errors at once',
    () => new Response(new ReadableStream({ start: (body) => body.error(new Error('no')) })),
  ],
])('a route that %s has failed', async (_, route) => {
  const { op, send } = setUp(route);
  expect([(await send()).status, await op.item()]).toEqual([500, undefined]);
});

test('a body that errors later gives the caller its chunks and then the error, and has failed', async () => {
  async function* broken() {
    yield Buffer.from('one');
    await sleep(10);
    throw new Error('the model failed');
  }
  const { op, start } = setUp(() => new Response(ReadableStream.from(broken())));
  const next = chunksOf(await start());
  await until(() => op.outcomes.length === 1);
  expect([await next(), await next().catch(({ message }) => message), await op.item()]).toEqual([
    'one',
    'the model failed',
    undefined,
  ]);
});

test('an error that onError throws again frees the key', async () => {
  const { op, app, send } = setUp(() => Promise.reject(new Error('it failed')));
  app.onError((error) => Promise.reject(error));
  await expect(send()).rejects.toThrow('it failed');
  expect(op.kinds()).toEqual(['freed']);
});

test("before streamSSE's first event, a step's refusal takes its place", () =>
  withProxy(async (proxy) => {
    const route = (c) => {
      proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
      return streamSSE(c, async (sse) =>
        sse.writeSSE({ data: await step(c.get('idempotency'), 'ask', () => 'a') }),
      );
    };
    const answer = await setUp(route, undefined, { client: proxy.client }).send();
    expect([refusalOf(answer), answer.headers['content-type']]).toEqual([UNAVAILABLE, 'application/json']);
  }));

describe('after a disconnect', () => {
  test("a stream goes on and is stored, and neither it nor the request's signal shows the disconnect", async () => {
    const middle = gate();
    const route = (c) =>
      streamSSE(c, async (sse) => {
        await sse.writeSSE({ data: 'one' });
        await middle.pass();
        await sse.writeSSE({ data: `${sse.aborted} ${c.req.raw.signal.aborted}` });
      });
    const { op, app } = setUp(route);
    const send = await op.serve(app);
    const response = await send.start();
    const closed = new Promise((resolve) => send.server.close(resolve).closeAllConnections());
    await Promise.all([response.text().catch(() => {}), closed, sleep(20)]);
    middle.open();
    expect(await app.request('/refunds', op.init()).then(read)).toMatchObject({
      isReplay: true,
      body: 'data: one\n\ndata: false false\n\n',
    });
  });

  test('a route that writes as fast as it can leaves the event loop free', async () => {
    let isStopped = false;
    const route = () =>
      new Response(
        new ReadableStream({
          pull: (body) => (isStopped ? body.close() : body.enqueue(Buffer.alloc(65_536))),
        }),
      );
    const { op, start } = setUp(route);
    await (await start()).body.cancel();
    isStopped = await sleep(20, true);
    await until(() => op.outcomes.length === 1);
    expect(op.kinds()).toEqual(['ran']);
  });

  test('a stream that never ends is cancelled after 15 minutes, and is not stored', async () => {
    const cancel = jest.fn();
    const { op, start } = setUp(
      () => new Response(new ReadableStream({ start: (body) => body.enqueue(Buffer.from('a')), cancel })),
    );
    const response = await start();
    const timers = jest.spyOn(globalThis, 'setTimeout');
    await response.body.cancel();
    const [[expire, delayMs]] = timers.mock.calls;
    timers.mockRestore();
    expect([delayMs, cancel.mock.calls.length]).toEqual([900_000, 0]);
    expire();
    await until(() => op.outcomes.length === 1);
    expect([cancel.mock.calls.length, await op.state()]).toEqual([1, 'running']);
  });
});

describe('with another app inside', () => {
  const charge = (c) => c.text(downstreamKey(c.get('idempotency'), 'charge'), 201);

  test('a sub-app is guarded under its whole path', async () => {
    const op = appOperation();
    const sub = new Hono().post('/refunds', idempotency(op.options()), charge);
    const app = new Hono().route('/v1', sub).route('/v2', sub);
    const send = (path) => app.request(path, op.init()).then(read);
    expect([(await send('/v1/refunds')).status, (await send('/v1/refunds')).isReplay]).toEqual([201, true]);
    expect(refusalOf(await send('/v2/refunds'))).toEqual(REUSED);
  });

  test("a sub-request with its parent's env and a key of its own is an operation of its own", async () => {
    const inner = setUp(charge);
    const { op, send } = setUp((c) => inner.start({}, c.env));
    expect((await send({}, { lambdaContext: context() })).status).toBe(201);
    expect([op.kinds(), inner.op.kinds()]).toEqual([['ran'], ['ran']]);
  });

  test.each([
    ['another org is an operation of its own', 'internal', 201],
    ['the same org is a setup error', 'acme', 500],
  ])(
    "a sub-request with its parent's key and %s, and the parent's answer is stored",
    async (_, org, status) => {
      const inner = appOperation();
      const ledger = new Hono()
        .post('/ledger', idempotency(inner.options({ org })), charge)
        .onError((_error, c) => c.body(null, 500));
      const { op, send } = setUp(async (c) => c.json((await ledger.request('/ledger', op.init())).status));
      expect([await send(), await send(), op.runs]).toMatchObject([
        { body: `${status}` },
        { isReplay: true },
        1,
      ]);
    },
  );

  test.each([
    ['mounted', (app, sub) => app.mount('/v1', sub.fetch)],
    ['handed the request', (app, sub) => app.all('*', (c) => sub.fetch(c.req.raw, c.env))],
  ])('a guarded app that is %s inside another is a setup error, which is not stored', async (_, nest) => {
    const op = appOperation();
    const sub = new Hono()
      .post('*', idempotency(op.options()), charge)
      .onError((error, c) => c.text(error.message, 400));
    const app = nest(new Hono().use(idempotency(op.options())), sub);
    expect([(await app.request('/v1/refunds', op.init()).then(read)).body, await op.item()]).toEqual([
      expect.stringContaining('two guards'),
      undefined,
    ]);
  });
});

test("with testContext it needs no table, and the context reads as Lambda's", async () => {
  const route = async (c) => c.text(await step(c.get('idempotency'), 'a', (own) => own.functionName));
  const { op, send } = setUp(route, undefined, {
    client: { send: () => Promise.reject(new Error('It was called')) },
  });
  const env = { lambdaContext: testContext({ functionName: 'clinic' }) };
  expect([(await send({}, env)).body, (await send({}, env)).body, op.runs]).toEqual(['clinic', 'clinic', 2]);
});

test('takes no deadline from the headers of the Web Adapter', async () => {
  const { op, send } = setUp(async (c) =>
    c.text(String(Number((await op.item()).leaseEndsAtMs.N) - Date.now())),
  );
  const headers = { 'x-amzn-lambda-context': JSON.stringify({ deadline: Date.now() + 1 }) };
  expect(Number((await send({ headers })).body)).toBeGreaterThan(100_000);
});

test("works with @hono/node-server's own Request and Response, which replace the global ones", async () => {
  const seen = JSON.parse(await succeed(process.execPath, ['test/compatibility/app/node-server.js']));
  const twice = (type, body) => [false, true].map((isReplay) => ({ type, body, isReplay }));
  expect(seen).toEqual({
    text: twice(expect.stringMatching(/^text\/plain/), 'sent'),
    raw: twice(expect.stringMatching(/^text\/plain/), 'sent'),
    json: twice('application/json', '["sent"]'),
    empty: twice('application/json', ''),
    oneEvent: twice('text/event-stream', 'data: 1\n\n'),
    direct: [
      { type: null, body: 'by hand', isReplay: false },
      expect.objectContaining({ body: expect.stringContaining('response_unavailable') }),
    ],
    events: twice('text/event-stream', 'data: 1\n\ndata: 2\n\n'),
  });
});
