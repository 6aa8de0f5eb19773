import { randomUUID } from 'node:crypto';
import { expect, test } from '@jest/globals';
import middy from '@middy/core';
import { oncePkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, downstreamKey, IdempotencyError, once, step } from '../../lambda/wrap.ts';
import { effect, effectsOf } from '../support/effects.ts';
import { context } from '../support/events.ts';
import {
  age,
  captureLogs,
  client,
  getItem,
  IN_PROGRESS,
  operation,
  REUSED,
  UNAVAILABLE,
  UNKNOWN,
  until,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

captureLogs();

const fail = () => Promise.reject(new Error('the job failed'));
const codeOf = (promise) =>
  promise.catch((error) => (error instanceof IdempotencyError ? error.code : error.message));

/** One consumer with a name of its own. `instance` has its own cache, and `runs` counts over all of them. */
function consumer() {
  const job = {
    name: randomUUID(),
    runs: 0,
    outcomes: [],
    instance: (work = (run) => run, options = {}) =>
      once((input, own) => work(++job.runs, own, input), {
        name: job.name,
        key: ({ id }) => id,
        client,
        onOutcome: (outcome) => job.outcomes.push(outcome),
        ...options,
      }),
    /** Starts a call whose function goes no further until `resume`. */
    async paused(options, lambdaContext) {
      const { promise, resolve } = Promise.withResolvers();
      const before = job.runs;
      const result = job.instance((run) => promise.then(() => run), options)({ id: 'k' }, lambdaContext);
      await until(() => job.runs > before);
      return () => resolve() ?? result;
    },
    endLease: () => age(oncePkOf(job.name, 'k'), 70_000),
  };
  return job;
}

test('it runs once for a name and key, whatever else the input holds, and reports each call', async () => {
  const job = consumer();
  const results = await Promise.all(
    [1, 2, 3].map((delivery) => job.instance()({ id: 'k', delivery }, context())),
  );
  expect([results, await consumer().instance(() => 'its own')({ id: 'k' })]).toEqual([[1, 1, 1], 'its own']);
  expect(job.outcomes.map(({ kind }) => kind).sort()).toEqual(['ran', 'replayed', 'replayed']);
  expect(job.outcomes[0]).toEqual({ kind: expect.any(String), name: job.name, key: 'k', tookOver: false });
});

test('a key is a safe integer or any text, taken as it is', async () => {
  const job = consumer();
  const ids = [7, '7', ' 7', '鍵#'.repeat(5000), '\ud800', '\ud801', '\ud801'];
  const results = [];
  for (const id of ids) results.push(await job.instance()({ id }));
  expect(results).toEqual([1, 1, 2, 3, 4, 5, 5]);
});

test.each([[undefined], [null], [''], [1.5], [2 ** 53], [true], [{}]])(
  'the key %j throws, and nothing runs',
  async (id) => {
    const job = consumer();
    await expect(job.instance()({ id })).rejects.toThrow('must give a non-empty string or a safe integer');
    expect(job.runs).toBe(0);
  },
);

test.each([
  ['needs the "name" option', { name: undefined }],
  ['needs the "key" option', { key: undefined }],
  ["takes 'wait' or 'reject'", { concurrency: 'race' }],
  ['no option "org"', { org: 'acme' }],
])('a mistake throws at start-up: %s', (message, options) => {
  expect(() => consumer().instance(undefined, options)).toThrow(message);
});

test('an index in the place of the context throws', async () => {
  await expect(Promise.all([{ id: 'k' }].map(consumer().instance()))).rejects.toThrow("Lambda's context");
});

test('a fingerprint adds a check, and adding or removing it refuses no live key', async () => {
  const job = consumer();
  const checking = () => job.instance(undefined, { fingerprint: async ({ body }) => body });
  await checking()({ id: 'a', body: 'one' });
  await job.instance()({ id: 'b' });
  expect(await codeOf(checking()({ id: 'a', body: 'two' }))).toBe(REUSED[1]);
  expect([await job.instance()({ id: 'a' }), await checking()({ id: 'b', body: 'two' })]).toEqual([1, 2]);
});

test.each([
  [false, 2],
  [true, UNKNOWN[1]],
])('with atMostOnce: %j, after a throw or a crash the next call gives %j', async (atMostOnce, expected) => {
  const threw = consumer();
  await expect(threw.instance(fail, { atMostOnce })({ id: 'k' }, context(900))).rejects.toThrow(
    'the job failed',
  );
  expect(await codeOf(threw.instance()({ id: 'k' }))).toBe(expected);

  const crashed = consumer();
  const resume = await crashed.paused({ atMostOnce });
  expect(await codeOf(crashed.instance(undefined, { concurrency: 'reject' })({ id: 'k' }))).toBe(
    IN_PROGRESS[1],
  );
  await crashed.endLease();
  expect(await codeOf(crashed.instance()({ id: 'k' }))).toBe(expected);
  expect(await resume()).toBe(atMostOnce ? 1 : 2);
});

test("Middy's early timeout leaves the function running, so it does not free the key", async () => {
  const job = consumer();
  const chain = middy(() => new Promise(() => {}), { timeoutEarlyInMillis: 29_700 });
  await expect(job.instance((_run, own) => chain({}, own))({ id: 'k' }, context())).rejects.toMatchObject({
    name: 'TimeoutError',
  });
  expect(await codeOf(job.instance(undefined, { waitMs: 0 })({ id: 'k' }))).toBe(IN_PROGRESS[1]);
});

test('the lease follows the context, and is 60 s without one', async () => {
  for (const [lambdaContext, leaseMs] of [
    [undefined, 60_000],
    [{ getRemainingTimeInMillis: () => 900_000 }, 902_000],
  ]) {
    const job = consumer();
    const before = Date.now();
    await job.paused({}, lambdaContext);
    const claimedAt = (await getItem(oncePkOf(job.name, 'k'))).leaseEndsAtMs.N - leaseMs;
    expect(before <= claimedAt && claimedAt <= Date.now()).toBe(true);
  }
});

test('without a claim nothing runs, and without a record the caller still gets the result', () =>
  withProxy(async (proxy) => {
    const job = consumer();
    const send = () => codeOf(job.instance(undefined, { client: proxy.client })({ id: 'k' }));
    for (const call of ['claim', 'record']) proxy.fail(call, () => errorReply(400, 'AccessDeniedException'));
    expect([await send(), await send(), job.outcomes[1].kind]).toEqual([UNAVAILABLE[1], 1, 'unrecorded']);
  }));

test('the helpers work on its context when many calls share one, inside a wrapped handler too', async () => {
  const [op, job] = [operation(), consumer()];
  const work = async (_run, own, { id }) => {
    await until(() => job.runs >= 3);
    const key = await step(own, 'charge', (ctx) => downstreamKey(ctx, 'pay'));
    return commit(own, [effect(op, id)], key);
  };
  const batch = (own) => Promise.all(['a', 'b', 'c'].map((id) => job.instance(work)({ id }, own)));
  const keys = await op.instance(async (_run, own) =>
    commit(own, [effect(op, 'request')], await batch(own)),
  )();
  expect([new Set(keys).size, await batch(context()), await op.instance()()]).toEqual([3, keys, keys]);
  expect(await effectsOf(op)).toEqual(['a', 'b', 'c', 'request']);
});

test('its pk and downstreamKey are the same in every release', async () => {
  const key = await once((_input, own) => downstreamKey(own, 'pay'), { name: 'pinned', key: () => 1 })();
  expect((await getItem('once:UWf9-ipBIGM2gYVdqrM71o3eUMuIJlz3l2biJARY8HM')).json.S).toBe(
    `{"value":"${key}"}`,
  );
  expect(key).toBe('ti_rcC3wrWhVTuSjilcJPZNP7kVcDiuZwUgFsD6Gmm4');
});

test('a method gets its object, and further arguments arrive', async () => {
  function work(_input, _context, ...rest) {
    return [this.name, ...rest];
  }
  const service = { name: 'mailer', send: once(work, { name: randomUUID(), key: () => 1, client }) };
  expect(await service.send({}, context(), 'a', 'b')).toEqual(['mailer', 'a', 'b']);
});

test("a durable function's context is an error, and nothing runs", async () => {
  const job = consumer();
  const durable = { [Symbol.for('@aws/durable-execution-sdk-js/durable-context')]: true };
  await expect(job.instance()({ id: 'k' }, durable)).rejects.toThrow(
    'a durable function cannot be protected',
  );
  expect([job.runs, await getItem(oncePkOf(job.name, 'k'))]).toEqual([0, undefined]);
});
