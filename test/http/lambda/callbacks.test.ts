// The ways in which a handler can complete. test/compatibility/runtime runs them under Lambda's own runtime clients.
import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import middy from '@middy/core';
import { idempotency, wrap } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, created, ENDPOINT, operation, replayOf, until } from '../../support/harness.ts';

const logs = captureLogs();
const response = created(1);
const error = new Error('the handler failed');
const later = (action) => void setTimeout(action, 5);

/** A runtime before Node 24: it passes a callback, and its context has methods. */
function oldRuntime(awsRequestId) {
  const answer = jest.fn();
  return {
    answer,
    args: [{ ...context(), awsRequestId, succeed: answer, done: answer, fail: answer }, answer],
  };
}

describe.each([
  ['passes a callback', () => oldRuntime().args],
  ['passes none', () => [context()]],
])('when the runtime %s', (_, argsOf) => {
  test('a callback handler runs once and replays, and answers a GET', async () => {
    const op = operation();
    const handler = wrap((_event, _context, callback) => later(() => callback(null, created(++op.runs))));
    const first = await handler(event(op.key), ...argsOf());
    expect([first.statusCode, await handler(event(op.key), ...argsOf())]).toEqual([201, replayOf(first)]);
    expect((await handler(event(undefined, { method: 'GET' }), ...argsOf())).headers).toEqual({
      'X-Run': '2',
    });
  });

  test.each([
    ['its timer', (done) => setTimeout(done, 5)],
    ['its http.request', (done) => request(ENDPOINT, (reply) => reply.resume().on('end', done)).end()],
    ['a handle', (done) => later(done) ?? { cancel() {} }],
  ])('a callback handler that returns %s is waited for', async (_, start) => {
    const op = operation();
    const handler = wrap((_event, _context, callback) => start(() => callback(null, response)));
    expect(await handler(event(op.key), ...argsOf())).toBe(response);
    expect(await op.instance()()).toEqual(replayOf(response));
  });

  test.each([[response], [{ id: 1 }], [[1]], ['text'], [null], [new (class Order {})()]])(
    'one that returns the data %j has answered',
    async (data) => {
      expect(await wrap((_event, _context, _callback) => data)(event(operation().key), ...argsOf())).toBe(
        data,
      );
    },
  );

  test('an error that is called back is thrown, and frees the key', async () => {
    const op = operation();
    const handler = wrap((_event, _context, callback) => later(() => callback(error)));
    await expect(handler(event(op.key), ...argsOf())).rejects.toBe(error);
    expect(await op.item()).toBeUndefined();
  });

  test.each([
    ['two parameters', (_event, _context) => {}],
    ['a promise', async (_event, _context, _callback) => {}],
  ])('a handler with %s and no result is not waited for', async (_, handler) => {
    expect(await wrap(handler)(event(operation().key), ...argsOf())).toBeUndefined();
  });
});

test.each([
  [
    'calls back and returns a promise',
    async (...args) => args[2](null, response) ?? sleep(5, response),
    response,
  ],
  ['calls context.succeed', async (_event, own) => own.succeed(response), response],
  ['calls context.done', (_event, own, _callback) => later(() => own.done(null, response)), response],
  ['calls context.fail', async (_event, own) => own.fail(error), error],
])('a handler that %s does not reach the runtime before the key is settled', async (_, handler, expected) => {
  const op = operation();
  const { answer, args } = oldRuntime(op.key);
  expect(await wrap(handler)(event(op.key), ...args).catch((caught) => caught)).toBe(expected);
  expect([answer.mock.calls, await op.state()]).toEqual([[], expected === error ? undefined : 'finished']);
  await sleep(10);
  expect(logs(op.key)).toEqual([]);
});

test("in a Middy chain, context.succeed gives way to the middleware's own answer", async () => {
  const op = operation();
  const first = await op.instance()();
  const { answer, args } = oldRuntime();
  const repeat = middy(async (_event, own) => own.succeed(created('repeat')));
  await repeat.use(idempotency({ concurrency: 'optimistic' }))(event(op.key), args[0]);
  expect(answer.mock.calls).toEqual([[replayOf(first)]]);
});

test('the first completion wins, and one that comes too late is logged', async () => {
  const op = operation();
  const handler = wrap(async (_event, _context, callback) => later(() => callback(error)) ?? response);
  expect(await handler(event(op.key), ...oldRuntime(op.key).args)).toBe(response);
  await until(() => logs(op.key).length > 0);
  expect(logs(op.key)).toEqual([expect.stringMatching(/too late.*the handler failed/)]);
  expect(await op.instance()()).toEqual(replayOf(response));
});

test('code around wrap can still answer through the context', async () => {
  const { answer, args } = oldRuntime();
  args[0].succeed(await wrap(async () => response)(event(operation().key), ...args));
  expect(answer.mock.calls).toEqual([[response]]);
});

test("Middy's signal arrives, for a callback handler too, and any other third argument as it is", async () => {
  for (const handler of [
    async (_event, _context, { signal }) => signal.aborted,
    (_event, _context, callback) => later(() => callback(null, callback.signal.aborted)),
  ]) {
    expect(await middy(wrap(handler))(event(operation().key), context())).toBe(false);
  }
  const services = new Map();
  expect(await wrap(async (_event, _context, third) => third)(event(undefined), context(), services)).toBe(
    services,
  );
});

test('a method gets its object', async () => {
  const service = {
    statusCode: 202,
    handle: wrap(async function () {
      return { statusCode: this.statusCode };
    }),
  };
  expect(await service.handle(event(operation().key), context())).toEqual({ statusCode: 202 });
});
