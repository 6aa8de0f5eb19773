// The middleware behind Lambda's adapters, and beside `wrap` of this release and the last.
import '../../../local/awslambda.ts';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { describe, expect, jest, test } from '@jest/globals';
import { Hono } from 'hono';
import { handle, streamHandle } from 'hono/aws-lambda';
import serverless from 'serverless-http';
import { idempotency as forExpress } from '../../../lambda/express.ts';
import { idempotency as forHono } from '../../../lambda/hono.ts';
import { sharedSymbol } from '../../../lambda/idempotency/handler/version.ts';
import * as current from '../../../lambda/wrap.ts';
import { context, event, FRONT_ENDS, inBase64 } from '../../support/events.ts';
import { captureLogs, client } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { loadRelease } from '../../support/releases.ts';
import { startStream } from '../../support/streams.ts';
import { project } from '../manual/printed.ts';
import { appOperation, EXPRESSES, FRAMEWORKS, gate } from './apps.ts';

captureLogs();
const last = await loadRelease('0.4.0');
const { adapt } = await project(['adapt.ts']).load('adapt.ts');
const [[, hono], , ...expresses] = FRAMEWORKS;

/** An event with the fields that adapters need and this package does not. */
function eventOf(key, options) {
  const made = event(key, { ...options, headers: { Host: 'api.example.com', ...options?.headers } });
  if (made.requestContext) made.requestContext = { identity: {}, ...made.requestContext };
  return made;
}
const headerOf = ({ headers, multiValueHeaders }, name) =>
  Object.entries({ ...headers, ...multiValueHeaders })
    .find(([other]) => other.toLowerCase() === name)?.[1]
    .toString();
const textOf = ({ body, isBase64Encoded }) =>
  Buffer.from(body, isBase64Encoded ? 'base64' : 'utf8').toString();

const streamed = (app) => (request, lambdaContext) =>
  startStream(streamHandle(app), request, { lambdaContext }).done;
const GATEWAYS = Object.keys(FRONT_ENDS).filter((via) => !via.includes('Lattice'));
const ADAPTERS = [
  ["Hono's handle", hono, handle, [...GATEWAYS.filter((via) => via !== 'HTTP API 1.0'), 'VPC Lattice 2']],
  ["Hono's streamHandle", hono, streamed, ['Function URL', 'REST API']],
  ...expresses.flatMap(([name, framework]) => [
    [`${name} and serverless-http`, framework, serverless, GATEWAYS],
    [`${name} and serverless-express`, framework, adapt, ['HTTP API 2.0', 'REST API', 'ALB multi-value']],
  ]),
];

describe.each(ADAPTERS)('%s', (_, { idempotency, build }, adapter, frontEnds) => {
  const instance = (op, route, options) =>
    adapter(
      build({ route: (io) => route({ ...io, run: ++op.runs }), guards: [idempotency(op.options(options))] }),
    );
  const echo = async ({ text, run }) => ({
    status: 201,
    headers: [['Content-Type', 'text/plain']],
    body: `${run} ${await text()}`,
  });

  test.each(frontEnds)(
    'behind %s, a record is replayed by the middleware and by wrap of 0.4',
    async (via) => {
      const op = appOperation();
      const request = () =>
        eventOf(op.key, {
          ...inBase64('Zoë', via),
          path: '/refunds/7',
          headers: { 'Content-Type': 'text/plain' },
        });
      const handler = instance(op, echo);
      const rolledBack = last.wrap(() => ({ statusCode: 500 }), { org: 'acme', client });
      const answers = [
        await handler(request(), context()),
        await handler(request(), context()),
        await rolledBack(request(), context()),
      ];
      expect(
        answers.map((each) => [each.statusCode, textOf(each), headerOf(each, 'idempotent-replayed')]),
      ).toEqual([undefined, 'true', 'true'].map((mark) => [201, '1 Zoë', mark]));
      const read =
        via === 'ALB multi-value' ? { multiValueHeaders: answers[2].multiValueHeaders } : answers[2];
      expect(headerOf(read, 'content-type')).toMatch(/^text\/plain/);
    },
  );

  test('a request with no key still has its body', async () => {
    const request = eventOf(undefined, { headers: { 'Content-Type': 'text/plain' }, body: 'sent' });
    expect(textOf(await instance(appOperation(), echo)(request, context()))).toBe('1 sent');
  });

  test('two requests that overlap each have their own context, and a lease from their own deadline', async () => {
    const both = [gate(), gate()];
    const op = appOperation();
    const route = async ({ context: own, run }) => {
      await both[run - 1].pass();
      return { status: 200, body: await current.step(own, 'a', ({ awsRequestId }) => awsRequestId) };
    };
    const handler = instance(op, route);
    const answers = [
      handler(eventOf(op.key), { ...context(900_000), awsRequestId: 'one' }),
      handler(eventOf(`${op.key} 2`), { ...context(), awsRequestId: 'two' }),
    ];
    await Promise.all(both.map(({ reached }) => reached));
    expect(Number((await op.item()).leaseEndsAtMs.N) - Date.now()).toBeGreaterThan(800_000);
    for (const { open } of both) open();
    expect((await Promise.all(answers)).map(textOf)).toEqual(['one', 'two']);
  });

  test('a stream that is refused after its first chunk does not hang', () =>
    withProxy(async (proxy) => {
      async function* body(own) {
        yield 'one';
        await new Promise((resolve) => setTimeout(resolve, 10));
        proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
        await current.step(own, 'a', () => 1).catch(() => {});
      }
      const op = appOperation();
      const handler = instance(op, ({ context: own }) => ({ status: 200, body: body(own) }), {
        client: proxy.client,
      });
      const answer = await handler(eventOf(op.key), context()).catch((error) => ({ error }));
      expect([Boolean(answer.error) || answer.statusCode >= 500, op.kinds()]).toEqual([true, ['refused']]);
    }));

  if (adapter === streamed) return;

  test('a wrap around the app is a setup error, which neither stores nor seals', async () => {
    const op = appOperation();
    const options = { client, atMostOnce: true, shouldStore: () => true };
    for (const more of [{}, { org: 'shop' }, { key: () => `${op.key} own` }]) {
      const handler = current.wrap(instance(op, echo), { ...options, ...more });
      const answers = [await handler(eventOf(op.key), context()), await handler(eventOf(op.key), context())];
      expect(answers.map((each) => [textOf(each), headerOf(each, 'idempotent-replayed')])).toEqual(
        answers.map(() => [expect.stringContaining('two guards'), undefined]),
      );
    }
    expect(op.runs).toBe(0);
  });
});

test('a wrap around the app is a setup error when the adapter cuts the path and the keys differ', async () => {
  const [op, [, { idempotency, build }]] = [appOperation(), expresses[1]];
  const app = build({
    route: () => ({ status: 201 }),
    guards: [idempotency(op.options({ key: () => 'own' }))],
  });
  const answer = await current.wrap(serverless(app, { basePath: '/v1' }), { client })(
    eventOf(op.key, { path: '/v1/refunds' }),
    context(),
  );
  expect([answer.body, await op.item()]).toEqual([expect.stringContaining('two guards'), undefined]);
});

test.each(EXPRESSES)(
  '%s and serverless-express answer an error when no parser has read the body',
  async (_, express) => {
    const op = appOperation();
    const app = express().set('env', 'test');
    app.post('/refunds', forExpress(op.options()), (_req, _res, next) => next(new Error('it failed')));
    expect([(await adapt(app)(eventOf(op.key), context())).statusCode, op.kinds()]).toEqual([500, ['freed']]);
  },
);

describe('across a move from wrap of 0.4', () => {
  const checkout = (helpers, own, op, status) => async (c) => {
    const charge = await helpers.step(
      own(c),
      'charge',
      (ctx) => `${++op.runs} ${helpers.downstreamKey(ctx, 'pay')}`,
    );
    return c.json([charge, helpers.downstreamKey(own(c), 'mail')], status);
  };
  const origin = async (c, next) => {
    c.header('Access-Control-Allow-Origin', c.req.header('origin'));
    c.header('X-Request-Id', c.req.header('origin'));
    await next();
  };
  const before = (op, status) =>
    last.wrap(
      handle(
        new Hono().use(origin).post(
          '*',
          checkout(last, (c) => c.env.lambdaContext, op, status),
        ),
      ),
      { client },
    );
  const after = (op, status) =>
    handle(
      new Hono().use(origin).post(
        '*',
        forHono(op.options()),
        checkout(current, (c) => c.get('idempotency'), op, status),
      ),
    );

  describe.each(['HTTP API 2.0', 'REST API'])('behind %s', (via) => {
    const send = (handler, op, Origin = 'first') =>
      handler(eventOf(op.key, { via, headers: { Origin } }), context());

    test.each([
      ['a deploy', before, after],
      ['a rollback', after, before],
    ])('%s resumes a paused key, with the same step and downstreamKey', async (_, first, second) => {
      const op = appOperation();
      const failed = await send(first(op, 500), op);
      expect([await op.state(), await send(second(op, 201), op), op.runs]).toMatchObject([
        'paused',
        { statusCode: 201, body: failed.body },
        1,
      ]);
    });

    test("a deploy replays a record with this request's outer headers, and not the stored ones", async () => {
      const op = appOperation();
      const { body } = await send(before(op, 201), op);
      const replay = await send(after(op, 500), op, 'second');
      const names = ['access-control-allow-origin', 'x-request-id', 'content-type'];
      expect([replay.body, ...names.map((name) => headerOf(replay, name))]).toEqual([
        body,
        'second',
        'second',
        'application/json',
      ]);
    });
  });

  test('a bare value that a plain handler stored is the body of a 200', async () => {
    const op = appOperation();
    await last.wrap(() => ({ id: 7 }), { client })(eventOf(op.key), context());
    expect(await after(op, 500)(eventOf(op.key), context())).toMatchObject({
      statusCode: 200,
      body: '{"id":7}',
    });
  });
});

test('a route that hands its event to a wrapped handler is a setup error too', async () => {
  const op = appOperation();
  const legacy = current.wrap(() => ({ statusCode: 201, body: String(++op.runs) }), { client });
  const app = new Hono().post('*', forHono(op.options()), async (c) =>
    c.text((await legacy(c.env.event, c.env.lambdaContext)).body),
  );
  app.onError((error, c) => c.text(error.message, 400));
  expect([(await handle(app)(eventOf(op.key), context())).body, await op.item()]).toEqual([
    expect.stringContaining('two guards'),
    undefined,
  ]);
});

test('on Lambda, a wrap, two once functions and the middleware use one connection', () =>
  withProxy(async (proxy) => {
    const ports = new Set();
    const env = {
      ...process.env,
      AWS_LAMBDA_INITIALIZATION_TYPE: 'on-demand',
      AWS_ENDPOINT_URL_DYNAMODB: proxy.url,
    };
    const replaced = jest.replaceProperty(process, 'env', env);

    const onRequest = ({ socket }) =>
      proxy.url.endsWith(`:${socket.localPort}`) && ports.add(socket.remotePort);
    subscribe('http.server.request.start', onRequest);
    try {
      const op = appOperation();
      await current.wrap(() => 1)(eventOf(`${op.key} wrap`), context());
      for (const name of ['a', 'b']) await current.once(() => 1, { name, key: String })(op.key, context());
      await handle(new Hono().post('*', forHono({ org: 'acme' }), (c) => c.text('ok')))(
        eventOf(op.key),
        context(),
      );
      expect([proxy.calls.length, ports.size]).toEqual([8, 1]);
    } finally {
      unsubscribe('http.server.request.start', onRequest);
      replaced.restore();
      globalThis[sharedSymbol('client')]?.destroy();
    }
  }));
