import { expect, test } from '@jest/globals';
import { context } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
} from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';

const logs = captureLogs();
const failed = () => ({ statusCode: 500 });
const reject = { concurrency: 'reject' };

test('after the lease, one retry with the same request takes over, and another request still gets a 409', async () => {
  const op = operation();
  await op.paused();
  await op.endLease();
  expect(refusalOf(await op.instance()({ body: 'other' }))).toEqual(REUSED);
  await Promise.all(Array.from({ length: 5 }, () => op.instance()()));
  expect(op.runs).toBe(2);
  expect(op.outcomes.filter(({ tookOver }) => tookOver)).toEqual([expect.objectContaining({ kind: 'ran' })]);
  expect(logs(op.key)).toEqual([expect.stringContaining('Took over')]);
});

test('a duplicate that is waiting takes over when the lease ends', async () => {
  const op = operation();
  await op.paused(created, {}, context(0));
  expect((await op.instance()()).headers).toEqual({ 'X-Run': '2' });
  expect(op.outcomes[0].tookOver).toBe(true);
});

test('an owner that outlives its lease still records if nobody took over', async () => {
  const op = operation();
  const slow = await op.paused();
  await op.endLease();
  const response = await slow.resume();
  expect(await op.instance()()).toEqual(replayOf(response));
});

test.each([
  ['finish', created],
  ['free', failed],
])("a stale owner cannot %s its successor's claim or record", async (_, respond) => {
  const op = operation();
  const staleOne = await op.paused(respond);
  await op.endLease();
  const staleTwo = await op.paused(respond);
  await op.endLease();
  const successor = await op.paused();

  await staleOne.resume();
  expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
  const response = await successor.resume();
  await staleTwo.resume();
  expect(await op.instance()()).toEqual(replayOf(response));
  expect(op.runs).toBe(3);
});

test('a stale owner does not cache the response that it failed to record', async () => {
  const op = operation();
  let successor;
  const stale = op.instance(async (run) => {
    await op.endLease();
    successor = await op.instance()();
    return created(run);
  });
  expect((await stale()).headers).toEqual({ 'X-Run': '1' });
  expect(await stale()).toEqual(replayOf(successor));
  expect(op.kinds()).toEqual(['ran', 'unrecorded', 'replayed']);
});

test('a late copy of a claim that lands after the key was freed holds it for one lease', () =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('claim', 'a late delivery');
    await op.instance(failed, { client: proxy.client })();
    await proxy.deliverLate();
    expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
    await op.endLease();
    expect((await op.instance()()).statusCode).toBe(201);
  }));

test.each([
  ['a throw', () => Promise.reject(new Error('late'))],
  ['a 500', failed],
])('%s with under a second left does not free the key', async (_, respond) => {
  const op = operation();
  await op
    .instance(respond)({}, { getRemainingTimeInMillis: () => (op.runs ? 999 : 30_000) })
    .catch(() => {});
  expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
  expect(op.kinds()).toEqual(['unrecorded', 'refused']);
});

test.each([
  ['an abandoned claim', 40_000],
  ['an expired claim', 2 * DAY_MS],
])('only a request that meets %s makes a second write, and starts again if that has changed', (_, ageMs) =>
  withProxy(async (proxy) => {
    const op = operation();
    const stale = await op.paused(failed);
    await op.age(ageMs);
    proxy.fail('takeover', (call) => stale.resume().then(call.deliver));
    expect((await op.instance(created, { ...reject, client: proxy.client })()).statusCode).toBe(201);
    expect(proxy.steps().filter((step) => step !== 'poll')).toEqual(['claim', 'takeover', 'claim', 'record']);
    expect([proxy.calls[0].input.ConditionExpression, op.outcomes[1].tookOver]).toEqual([
      'attribute_not_exists(pk)',
      false,
    ]);
  }),
);

test.each([
  ['an abandoned claim', (op) => op.paused().then(op.endLease)],
  [
    'an expired record',
    (op) =>
      op
        .instance()()
        .then(() => op.age(2 * DAY_MS)),
  ],
])('of two requests that saw %s, the slower replays the faster', (_, leave) =>
  withProxy(async (proxy) => {
    const op = operation();
    await leave(op);
    let faster;
    proxy.fail('takeover', async (call) => {
      faster = await op.instance()();
      return call.deliver();
    });
    expect([await op.instance(created, { client: proxy.client })(), op.runs]).toEqual([replayOf(faster), 2]);
  }),
);
