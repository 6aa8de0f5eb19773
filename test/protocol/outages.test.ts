// Faults that last. How long each step may take is checked in the simulation, on its clock.
import { expect, test } from '@jest/globals';
import { context } from '../support/events.ts';
import {
  captureLogs,
  created,
  GONE,
  IN_PROGRESS,
  newClient,
  operation,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  until,
} from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';
import { noise } from '../support/random.ts';

const logs = captureLogs();
const large = (run) => ({ ...created(run), body: noise(600_000) });

test.concurrent.each(['a hang', 'a throttle', 'a 500', 'a transaction conflict', 'a lost reply'])(
  'when every claim meets %s, the caller gets a 503 and the handler has not run',
  (fault) =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail('any', fault, Infinity);
      expect(refusalOf(await op.instance(created, { client: proxy.client })())).toEqual(UNAVAILABLE);
      expect([op.runs, logs(op.key).length]).toEqual([0, 1]);
      expect(proxy.calls.length).toBeGreaterThan(1);
      await until(() => proxy.inFlight === 0);
    }),
);

test.concurrent('a client that never gets its credentials gives a 503 too', async () => {
  const client = newClient(undefined, { credentials: () => new Promise(() => {}) });
  expect(refusalOf(await operation().instance(created, { client })({}, context(1000)))).toEqual(UNAVAILABLE);
});

test.concurrent.each(['a hang', 'a 500'])(
  "when every record write meets %s, the caller gets the handler's response and the claim stays",
  (fault) =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail('record', fault, Infinity);
      const send = op.instance(created, { client: proxy.client, waitMs: 0 });
      expect((await send({}, context(3000))).headers).toEqual({ 'X-Run': '1' });
      expect(logs(op.key)).toEqual([expect.stringContaining('record was not written')]);
      expect(refusalOf(await send())).toEqual(IN_PROGRESS);
      expect(op.kinds()).toEqual(['unrecorded', 'refused']);
    }),
);

test.concurrent("when DynamoDB goes down after the claim, the caller gets the handler's response", () =>
  withProxy(async (proxy) => {
    const op = operation();
    const first = await op.paused(created, { client: proxy.client }, context(3000));
    // The port stays taken, or another test's proxy could get it and answer.
    proxy.fail('any', () => undefined, Infinity);
    expect((await first.resume()).statusCode).toBe(201);
    expect(op.kinds()).toEqual(['unrecorded']);
  }));

test.concurrent("when the key cannot be freed, the handler's error is still the one thrown", () =>
  withProxy(async (proxy) => {
    const op = operation();
    const error = new Error('from the handler');
    proxy.fail('release', 'a 500', Infinity);
    await expect(
      op.instance(() => Promise.reject(error), { client: proxy.client })({}, context(4000)),
    ).rejects.toBe(error);
    expect(op.kinds()).toEqual(['unrecorded']);
  }));

test.concurrent('when a waiting duplicate cannot poll, it gets a 503', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const first = await op.paused();
    proxy.fail('poll', 'a hang', Infinity);
    expect(refusalOf(await op.instance(created, { client: proxy.client })())).toEqual(UNAVAILABLE);
    await first.resume();
    expect(op.runs).toBe(1);
  }));

test.concurrent.each(['a hang', 'a 500'])('when every piece meets %s, repeats get a 410', (fault) =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('piece', fault, Infinity);
    expect((await op.instance(large, { client: proxy.client })({}, context(5000))).statusCode).toBe(201);
    expect(refusalOf(await op.instance()())).toEqual(GONE);
    expect(op.runs).toBe(1);
  }),
);

test.concurrent('a reader that cannot get every piece answers 503, and replays once it can', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const first = await op.instance(large)();
    proxy.fail('piece read', (call) => call.deliver());
    proxy.fail('piece read', 'a 500', Infinity);
    const send = op.instance(large, { client: proxy.client });
    expect(refusalOf(await send({}, context(3000)))).toEqual(UNAVAILABLE);
    proxy.heal();
    expect(JSON.stringify(await send()) === JSON.stringify(replayOf(first))).toBe(true);
  }));
