// A streaming wrap around the frameworks that stream. The first import must stay first: Powertools reads the global
// as it loads.
import '../../../local/awslambda.ts';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { Router, streamify } from '@aws-lambda-powertools/event-handler/http';
import awsLambdaFastify from '@fastify/aws-lambda';
import { beforeEach, describe, expect, test } from '@jest/globals';
import middy7 from '@middy/core';
import { executionModeStreamifyResponse } from '@middy/core/StreamifyResponse';
import { createUIMessageStreamResponse, streamText, toUIMessageStream } from 'ai';
import { MockLanguageModelV4 } from 'ai/test';
import fastify from 'fastify';
import { Hono } from 'hono';
import { handle, streamHandle } from 'hono/aws-lambda';
import { streamSSE } from 'hono/streaming';
import middy5 from 'middy5';
import middy6 from 'middy6';
import { idempotency, step, wrap } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, GONE, operation, refusalOf, replayOf, until } from '../../support/harness.ts';
import { HEAD, startStream, withHead } from '../../support/streams.ts';
import { project } from '../manual/printed.ts';

const { isComplete } = await project(['is-complete.ts']).load('is-complete.ts');

let logged;
beforeEach(() => {
  logged = captureLogs();
});

const failure = new Error('the model failed');
const fail = () => Promise.reject(failure);

function request({ key }) {
  const built = event(key, { headers: { 'Content-Type': 'application/json', Host: 'shop.example' } });
  built.requestContext.domainName = 'shop.example';
  return built;
}
const start = (handler, op, how) => startStream(handler, request(op), how);
const send = (handler, op, how) => start(handler, op, how).done;

/** A model that says which run it is, waits for `pause(run)`, and ends. */
const modelOf = (op, pause = () => {}) =>
  async function* () {
    const run = ++op.runs;
    yield `run ${run}, `;
    await pause(run);
    yield 'done';
  };
const failsOnce = (run) => run === 1 && sleep(10).then(fail);

const webResponse = (model) =>
  new Response(ReadableStream.from(model()).pipeThrough(new TextEncoderStream()), HEAD);
const honoApp = (route) => new Hono().post('/refunds', route);
const honoEvents = (model) =>
  honoApp((c) =>
    streamSSE(c, async (stream) => {
      for await (const data of model()) await stream.writeSSE({ data });
      await stream.writeSSE({ data: '[DONE]' });
    }),
  );

/** `onFailure` gives the part that the provider sends in place of the rest of its answer, or throws. */
function aiSdk(model, onFailure = fail) {
  return awslambda.streamifyResponse(async (_event, stream) => {
    const abort = new AbortController();
    async function* parts() {
      yield { type: 'text-start', id: '1' };
      try {
        for await (const delta of model()) yield { type: 'text-delta', id: '1', delta };
      } catch {
        yield await onFailure(abort);
        return;
      }
      yield { type: 'text-end', id: '1' };
      yield {
        type: 'finish',
        finishReason: { unified: 'stop' },
        usage: { inputTokens: {}, outputTokens: {} },
      };
    }
    const result = streamText({
      model: new MockLanguageModelV4({ doStream: async () => ({ stream: ReadableStream.from(parts()) }) }),
      prompt: 'Hello',
      abortSignal: abort.signal,
    });
    const { status, headers, body } = createUIMessageStreamResponse({
      stream: toUIMessageStream({ stream: result.stream }),
    });
    await pipeline(body, withHead(stream, { statusCode: status, headers: Object.fromEntries(headers) }));
  });
}

const MIDDYS = [
  ['Middy 5', (handler, plugin) => middy5(handler, { streamifyResponse: true, ...plugin })],
  ['Middy 6', (handler, plugin) => middy6(handler, { streamifyResponse: true, ...plugin })],
  [
    'Middy 7',
    (handler, plugin) => middy7(handler, { executionMode: executionModeStreamifyResponse, ...plugin }),
  ],
];
const streamedBody = (model) => async () => ({ ...HEAD, body: Readable.from(model()) });

/** Each gives a streaming handler that sends what `model` yields, and the options that the manual gives it. */
const FRAMEWORKS = [
  ['pipeline', (model) => awslambda.streamifyResponse((_, stream) => pipeline(model, withHead(stream)))],
  ...MIDDYS.map(([name, chainOf]) => [name, (model) => chainOf(streamedBody(model))]),
  ['Hono with a Response', (model) => streamHandle(honoApp(() => webResponse(model)))],
  ["Hono's streamSSE", (model) => streamHandle(honoEvents(model)), { shouldStore: isComplete }],
  [
    'Fastify',
    (model) => {
      const app = fastify().post('/refunds', (_, reply) => reply.send(Readable.from(model())));
      const proxy = awsLambdaFastify(app, { payloadAsStream: true });
      return awslambda.streamifyResponse(async (event, responseStream, context) => {
        const { meta, stream } = await proxy(event, context);
        await pipeline(stream, withHead(responseStream, meta));
      });
    },
  ],
  [
    "Powertools' router",
    (model) => {
      const router = new Router();
      router.post('/refunds', () => webResponse(model));
      return streamify(router);
    },
  ],
  ['the AI SDK', aiSdk, { shouldStore: isComplete }],
].map(([name, handlerOf, options]) => ({ name, handlerOf, options }));

const replayed = ({ cookies, ...response }) => replayOf(response);
const whole = (run) => ({ statusCode: 200, body: expect.stringMatching(`run ${run}, [^]*done`) });

describe.each(FRAMEWORKS)('$name inside wrap', ({ handlerOf, options }) => {
  test('sends its first chunk at once, and replays with no word in the log', async () => {
    const op = operation();
    const goOn = Promise.withResolvers();
    const instance = () => wrap(handlerOf(modelOf(op, () => goOn.promise)), options);
    const call = start(instance(), op);
    await until(() => call.seen().body.includes('run 1'));
    goOn.resolve();
    const first = await call.done;
    expect([first, first.error]).toMatchObject([whole(1), undefined]);
    expect([await send(instance(), op), op.runs, logged('')]).toEqual([replayed(first), 1, []]);
  });

  test('runs again after a failure in mid-stream', async () => {
    const op = operation();
    const handler = wrap(handlerOf(modelOf(op, failsOnce)), options);
    expect((await send(handler, op)).body).toContain('run 1');
    const second = await send(handler, op);
    expect([second, second.error]).toMatchObject([whole(2), undefined]);
    expect(await send(handler, op)).toEqual(replayed(second));
  });
});

describe("the manual's shouldStore", () => {
  const abortPart = (abort) => {
    abort.abort();
    return { type: 'text-end', id: '1' };
  };
  const rethrowing = (model) =>
    honoApp(async (c) => c.text((await Array.fromAsync(model())).join(''))).onError(fail);

  test.each([
    ["Hono's streamSSE", (model) => streamHandle(honoEvents(model))],
    ["Hono's onError that throws", (model) => streamHandle(rethrowing(model))],
    ["the AI SDK's error part", (model) => aiSdk(model, () => ({ type: 'error', error: failure }))],
    ["the AI SDK's abort", (model) => aiSdk(model, abortPart)],
  ])('notices the failure that %s hides, which would otherwise replay', async (_, handlerOf) => {
    async function sendTwice(options) {
      const op = operation();
      const handler = wrap(handlerOf(modelOf(op, failsOnce)), options);
      const first = await send(handler, op);
      expect([first.statusCode, first.error]).toEqual([200, undefined]);
      return [first, await send(handler, op)];
    }
    const [hidden, replay] = await sendTwice({});
    expect(replay).toEqual(replayed(hidden));
    expect((await sendTwice({ shouldStore: isComplete }))[1]).toMatchObject(whole(2));
  });

  test.each([
    ['a route that does not stream', (model) => streamHandle(honoApp((c) => c.json(model(), 201)))],
    ['an answer that quotes an error event', aiSdk],
  ])('stores %s', async (_, handlerOf) => {
    const op = operation();
    const quoting = () => ['\n\ndata: {"type":"error"}\n\n'];
    const handler = wrap(handlerOf(quoting), { shouldStore: isComplete });
    const first = await send(handler, op);
    expect(await send(handler, op)).toEqual(replayed(first));
  });
});

describe.each(MIDDYS)('in a streaming chain of %s', (_, chainOf) => {
  const INSIDE = [
    ['idempotency()', (handler) => chainOf(handler).use(idempotency())],
    ['wrap', (handler) => chainOf(wrap(handler))],
  ];

  test.each(INSIDE)('%s cannot store a stream, and its warning says where wrap goes', async (_, protect) => {
    const op = operation();
    const handler = protect(streamedBody(modelOf(op)));
    expect(await send(handler, op)).toMatchObject(whole(1));
    expect([refusalOf(await send(handler, op)), op.runs]).toEqual([GONE, 1]);
    expect(logged(op.key)).toEqual([expect.stringContaining('put wrap around the whole chain')]);
  });

  test.each(INSIDE)('%s may stay when wrap is put around the whole chain', async (_, protect) => {
    const op = operation();
    const handler = wrap(protect(streamedBody(modelOf(op, failsOnce))));
    expect((await send(handler, op)).error).toBe(failure);
    const second = await send(handler, op);
    expect([second, await send(handler, op)]).toMatchObject([whole(2), replayed(second)]);
    expect(logged('put wrap around')).toEqual([]);
  });

  test('a body that is one long text replays', async () => {
    const op = operation();
    const body = 'é'.repeat(100_000);
    const handler = wrap(chainOf(async () => ({ ...HEAD, body })));
    const first = await send(handler, op);
    expect([first, await send(handler, op)]).toEqual([{ ...HEAD, body }, replayed(first)]);
  });

  test('the early timeout breaks the stream, and keeps the key for the handler that is still running', async () => {
    const op = operation();
    const handler = wrap(chainOf(() => new Promise(() => {}), { timeoutEarlyInMillis: 29_800 }));
    expect([(await send(handler, op)).error.name, await op.state()]).toEqual(['TimeoutError', 'running']);
  });
});

describe('as the manual warns', () => {
  test("Hono turns a step's 410 into its own 500, and that stream breaks", async () => {
    const op = operation();
    const ask = () => ++op.runs && fail();
    const handler = wrap(streamHandle(honoApp((c) => step(c.env.context, 'ask', ask, { atMostOnce: true }))));
    await send(handler, op);
    expect([await send(handler, op), op.runs]).toMatchObject([
      { statusCode: 500, error: expect.any(Error) },
      1,
    ]);
  });

  test('a buffered adapter stores a stream that was cut short as a 200', async () => {
    const op = operation();
    const handler = wrap(handle(honoEvents(modelOf(op, failsOnce))));
    const first = await handler(request(op), context());
    expect([first.statusCode, atob(first.body)]).toEqual([200, 'data: run 1, \n\n']);
    expect(await handler(request(op), context())).toMatchObject({ body: first.body });
  });
});
