import { describe, expect, test } from '@jest/globals';
import { wrap } from '../../lambda/wrap.ts';
import { committing, effectsOf } from '../support/effects.ts';
import { context } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  FORMS,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
} from '../support/harness.ts';
import { errorReply, FAULTS, withProxy } from '../support/proxy.ts';

const logs = captureLogs();
const atMostOnce = { atMostOnce: true, waitMs: 0 };
const failed = () => ({ statusCode: 500 });
const denied = () => errorReply(400, 'AccessDeniedException');

describe.each(FORMS)('through %s', (_, protect) => {
  test('a success takes the usual two calls, and replays', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const first = await op.instance(created, { ...atMostOnce, client: proxy.client })();
      expect(proxy.steps()).toEqual(['claim', 'record']);
      expect(await op.instance(created, atMostOnce)()).toEqual(replayOf(first));
    }));

  test.each([
    ['a throw', new Error('after the email')],
    ['a 500', { statusCode: 500 }],
    ['a 408', { statusCode: 408 }],
  ])('%s reaches the first caller, and every retry gets the 410 until the key expires', async (_, end) => {
    const op = operation(protect);
    const send = op.instance(() => (end instanceof Error ? Promise.reject(end) : end), atMostOnce);
    expect(await send().catch((error) => error)).toBe(end);
    const retry = await send();
    expect([refusalOf(retry), retry.headers['X-Should-Retry']]).toEqual([UNKNOWN, 'false']);
    expect(logs(op.key)).toEqual([expect.stringContaining('Answered 410')]);
    expect(refusalOf(await send({ body: 'other' }))).toEqual(REUSED);
    await op.age(DAY_MS - 60_000);
    for (const concurrency of ['wait', 'race'])
      expect(refusalOf(await op.instance(created, { concurrency })())).toEqual(UNKNOWN);
    expect([op.runs, op.outcomes[0].kind]).toEqual([1, 'unrecorded']);
    await op.age(62_000);
    expect((await op.instance(created, atMostOnce)()).statusCode).toBe(201);
  });

  test.each([307, 401, 425, 429])('a %i still frees the key', async (statusCode) => {
    const op = operation(protect);
    await op.instance(() => ({ statusCode }), atMostOnce)();
    expect((await op.instance(created, atMostOnce)()).statusCode).toBe(201);
  });
});

test('after a crash, retries get the 429 until the lease ends, then the 410, until its owner records after all', async () => {
  const op = operation();
  const slow = await op.paused(created, atMostOnce);
  const send = op.instance(created, atMostOnce);
  expect(refusalOf(await send())).toEqual(IN_PROGRESS);
  await op.endLease();
  expect(refusalOf(await send())).toEqual(UNKNOWN);
  expect(refusalOf(await op.instance()())).toEqual(UNKNOWN);
  const response = await slow.resume();
  expect([await send(), op.runs]).toEqual([replayOf(response), 1]);
});

test.concurrent('a duplicate that is waiting gets the 410 when the lease ends', async () => {
  const op = operation();
  await op.paused(created, atMostOnce, context(0));
  expect([refusalOf(await op.instance(created, { atMostOnce: true })()), op.runs]).toEqual([UNKNOWN, 1]);
});

test('a stored 500 replays, and a failure after a commit changes nothing', async () => {
  const op = operation();
  await op.instance(failed, { ...atMostOnce, shouldStore: () => true })();
  expect(await op.instance()()).toEqual(replayOf(failed()));

  const other = operation();
  await other.instance((...args) => committing(other)(...args).then(failed), atMostOnce)();
  expect((await other.instance()()).statusCode).toBe(201);
});

test("an optimistic instance's commit does not go through on an unknown key", async () => {
  const op = operation();
  await op.instance(failed, atMostOnce)();
  const response = await op.instance(committing(op), { concurrency: 'optimistic' })();
  expect([refusalOf(response), await effectsOf(op)]).toEqual([UNKNOWN, []]);
});

test.concurrent('an owner without the option cannot free a key once a caller has had the 410', async () => {
  const op = operation();
  const slow = await op.paused(failed, {}, { getRemainingTimeInMillis: () => (op.runs ? 30_000 : 0) });
  expect(refusalOf(await op.instance(created, { atMostOnce: true })())).toEqual(UNKNOWN);
  await slow.resume();
  expect([refusalOf(await op.instance()()), op.runs]).toEqual([UNKNOWN, 1]);
});

test('a takeover that was on its way does not replace a claim that has been sealed since', () =>
  withProxy(async (proxy) => {
    const op = operation();
    await op.paused();
    await op.endLease();
    proxy.fail('takeover', async (call) => {
      expect(refusalOf(await op.instance(created, atMostOnce)())).toEqual(UNKNOWN);
      return call.deliver();
    });
    expect([refusalOf(await op.instance(created, { client: proxy.client })()), op.runs]).toEqual([
      UNKNOWN,
      1,
    ]);
  }));

test.each([
  ['record', created],
  ['seal', failed],
])(
  'when the %s cannot be written, the caller gets its answer and the lease ends in the 410',
  (step, respond) =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail(step, denied);
      const { statusCode } = await op.instance(respond, { ...atMostOnce, client: proxy.client })();
      await op.endLease();
      expect([statusCode, refusalOf(await op.instance()()), op.runs]).toEqual([
        respond().statusCode,
        UNKNOWN,
        1,
      ]);
    }),
);

test.concurrent.each(Object.keys(FAULTS))('the seal survives %s', (fault) =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('seal', fault);
    await op.instance(failed, { ...atMostOnce, client: proxy.client })();
    await proxy.deliverLate();
    expect([refusalOf(await op.instance(created, atMostOnce)()), proxy.injected]).toEqual([UNKNOWN, 1]);
  }),
);

test('a request that gives up before its handler starts takes its claim back', () =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('claim', async (call) => (await call.deliver()) && denied());
    expect(refusalOf(await op.instance(created, { ...atMostOnce, client: proxy.client })())).toEqual(
      UNAVAILABLE,
    );
    expect([op.runs, await op.item()]).toEqual([0, undefined]);
  }));

test.each(['race', 'optimistic'])("it is an error at start-up with '%s'", (concurrency) => {
  expect(() => wrap(created, { atMostOnce: true, concurrency })).toThrow('"atMostOnce" option needs a claim');
});
