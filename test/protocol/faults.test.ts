// Each kind of fault at each call, through the real SDK.
import { describe, expect, test } from '@jest/globals';
import { committing, effectsOf } from '../support/effects.ts';
import { captureLogs, created, operation, replayOf, until } from '../support/harness.ts';
import { FAULTS, withProxy } from '../support/proxy.ts';
import { noise } from '../support/random.ts';

captureLogs();

const NOISE = noise(600_000);
const large = (run) => ({ ...created(run), body: NOISE });
const summary = ({ body, ...rest }) => ({
  ...rest,
  body: body === NOISE ? 'the large body' : body.slice(0, 200),
});

async function expectRecorded(op, proxy, first) {
  await proxy.deliverLate();
  expect(first.statusCode).toBe(201);
  expect(summary(await op.instance()())).toEqual(summary(replayOf(first)));
  expect([op.runs, op.outcomes[0].kind]).toEqual([1, 'ran']);
}

const runsOnce = (respond) => async (op, proxy, options) =>
  expectRecorded(op, proxy, await op.instance(respond, options)());

const SCENARIOS = {
  claim: runsOnce(created),
  async takeover(op, proxy, options) {
    await op.paused();
    await op.endLease();
    const first = await op.instance(created, options)();
    await proxy.deliverLate();
    expect([await op.instance()(), op.runs, op.outcomes[0].tookOver]).toEqual([replayOf(first), 2, true]);
  },
  record: runsOnce(created),
  piece: runsOnce(large),
  async poll(op, proxy, options) {
    const running = await op.paused();
    const duplicate = op.instance(created, options)();
    await until(() => proxy.injected > 0);
    const first = await running.resume();
    expect(await duplicate).toEqual(replayOf(first));
    expect(op.runs).toBe(1);
  },
  async 'piece read'(op, _proxy, options) {
    const first = await op.instance(large)();
    expect(summary(await op.instance(large, options)())).toEqual(summary(replayOf(first)));
    expect(op.runs).toBe(1);
  },
  async release(op, proxy, options) {
    expect(await op.instance(() => ({ statusCode: 500 }), options)()).toEqual({ statusCode: 500 });
    const retry = await op.paused(created, { concurrency: 'reject' });
    await proxy.deliverLate();
    const response = await retry.resume();
    expect(await op.instance()()).toEqual(replayOf(response));
    expect(op.kinds()).toEqual(['freed', 'ran', 'replayed']);
  },
  async commit(op, proxy, options) {
    await runsOnce(committing(op))(op, proxy, options);
    expect(await effectsOf(op)).toEqual(['1']);
    const tokens = proxy.calls
      .filter(({ step }) => step === 'commit')
      .map(({ input }) => input.ClientRequestToken);
    expect(new Set(tokens).size).toBe(1);
  },
};

describe.each([
  ['a client that retries', {}],
  ['a client that does not', { maxAttempts: 1 }],
])('with %s', (_, clientConfig) => {
  const cases = Object.keys(SCENARIOS).flatMap((step) => Object.keys(FAULTS).map((fault) => [step, fault]));

  test.concurrent.each(cases)('the %s call survives %s', (step, fault) =>
    withProxy(async (proxy) => {
      proxy.fail(step, fault);
      await SCENARIOS[step](operation(), proxy, { client: proxy.client });
      expect(proxy.injected).toBe(1);
      await until(() => proxy.inFlight === 0);
    }, clientConfig),
  );
});

const UNCLAIMED = [
  ['race', 'poll'],
  ['race', 'record'],
  ['race', 'commit'],
  ['optimistic', 'record'],
  ['optimistic', 'commit'],
];

test.concurrent.each(UNCLAIMED.flatMap((pair) => Object.keys(FAULTS).map((fault) => [...pair, fault])))(
  "in '%s' mode the %s call survives %s",
  (concurrency, step, fault) =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail(step, fault);
      await runsOnce(step === 'commit' ? committing(op) : created)(op, proxy, {
        client: proxy.client,
        concurrency,
      });
      expect(proxy.injected).toBe(1);
    }),
);

test.concurrent.each(['commit', 'poll'].flatMap((step) => Object.keys(FAULTS).map((fault) => [step, fault])))(
  "an optimistic repeat's %s call survives %s",
  (step, fault) =>
    withProxy(async (proxy) => {
      const op = operation();
      const first = await op.instance(committing(op))();
      proxy.fail(step, fault);
      const repeat = await op.instance(committing(op), { client: proxy.client, concurrency: 'optimistic' })();
      await proxy.deliverLate();
      expect([repeat, await effectsOf(op), proxy.injected]).toEqual([replayOf(first), ['1'], 1]);
    }),
);
