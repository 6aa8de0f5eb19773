// Middy's early timeout aborts a call that may take effect all the same.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import { idempotency, once, step, wrap } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, client, created, operation, until } from '../../support/harness.ts';

captureLogs();
const keep = { shouldRetry: false };
/** Long enough for every claim before the charge, on a busy machine. */
const CHARGE_MS = 3000;

describe("a charge that Middy's early timeout aborts, 2 s before the deadline", () => {
  const early = { timeoutEarlyInMillis: 2000 };
  const to500 = { onError: () => ({ statusCode: 500 }) };
  // Middy's own error passes through each of these, so the aborted call fails long before the request does.
  const hooks = Array.from({ length: 20 }, () => ({ onError: async () => {} }));
  const CHAINS = {
    'Middy outside wrap': (handler, options) => middy(wrap(handler, options), early),
    'Middy inside wrap': (handler, options) => wrap(middy(handler, early), options),
    'an error handler inside wrap': (handler, options) => wrap(middy(handler, early).use(to500), options),
    'many error hooks inside wrap': (handler, options) => wrap(middy(handler, early).use(hooks), options),
    'the middleware': (handler, options) => middy(handler, early).use(idempotency(options)),
    'Middy around a route': (handler, options) => wrap(middy(wrap(handler, { client }), early), options),
  };
  const onceOf = (op, own, name, work, options) =>
    once((_input, ctx) => work(ctx), { name, key: () => op.key, client, ...options })({}, own);
  const WAYS = {
    step: (_op, own, label, work, options) => step(own, label, work, options),
    once: onceOf,
    'step in a once': (op, own, label, work, options) =>
      onceOf(op, own, label, (ctx) => step(ctx, label, work, options)),
  };

  /** Charges a card, or else a wallet. Middy times out once the first charge has been sent. */
  async function timeOut(chain, way, options) {
    const [op, paid] = [operation(), []];
    const ended = Promise.withResolvers();
    const handler = async (_event, own, { signal }) => {
      const card = async () => {
        if (paid.push('card') === 1) await sleep(20_000, undefined, { signal });
      };
      return way(op, own, 'card', card, options)
        .catch(() => way(op, own, 'wallet', () => paid.push('wallet')))
        .then(created, () => ({ statusCode: 402 }))
        .finally(ended.resolve);
    };
    const send = chain(handler, {
      client,
      waitMs: 30_000,
      onOutcome: (outcome) => op.outcomes.push(outcome),
    });
    await send(event(op.key), context(2000 + CHARGE_MS)).catch(() => {});
    await ended.promise;
    await until(() => op.outcomes.length > 0);
    // It waits for the leases to end.
    const retry = await send(event(op.key), context());
    return { paid, status: retry.statusCode };
  }

  const cases = Object.keys(CHAINS).flatMap((chain) => Object.keys(WAYS).map((way) => [chain, way]));
  test('is never kept, so no fallback charges too', async () => {
    const results = await Promise.all(
      cases.map(async ([chain, way]) => [chain, way, await timeOut(CHAINS[chain], WAYS[way], keep)]),
    );
    expect(results).toEqual(cases.map((names) => [...names, { paid: ['card', 'card'], status: 201 }]));
  });

  test('with no shouldRetry, lets no further step start, and no answer be stored', async () => {
    const result = await timeOut(CHAINS['Middy outside wrap'], WAYS.step, {});
    expect(result).toEqual({ paid: ['card', 'card'], status: 201 });
  });

  test.concurrent.each(['step', 'once'])(
    'makes a %s that caught it throw, and not give or keep its own value',
    async (way) => {
      const [op, timeout] = [operation(), new AbortController()];
      let calls = 0;
      const charge = () => {
        if (++calls > 1) return 'paid';
        timeout.abort();
        throw timeout.signal.reason;
      };
      const pay = (ctx) => step(ctx, 'card', charge, keep).catch(() => 'declined');
      let given;
      const { handler } = op.instance(async (run, own) => {
        given = await WAYS[way](op, own, 'pay', pay).catch((error) => error.message);
        return created(run);
      });
      await handler(event(op.key), context(CHARGE_MS), { signal: timeout.signal });
      expect(given).toMatch(/"pay" has no result, because something inside it timed out/);
      await handler(event(op.key), context());
      expect(given).toBe('paid');
    },
  );

  test.each([
    [201, 'ran'],
    [402, 'unrecorded'],
  ])('with no steps, leaves a %i that follows it as %s', async (statusCode, kind) => {
    const op = operation();
    const { handler } = op.instance(() => ({ statusCode }));
    await handler(event(op.key), context(), { signal: AbortSignal.abort() });
    expect(op.kinds()).toEqual([kind]);
  });

  test('is not kept by a once that Middy is around', async () => {
    const op = operation();
    const charge = (_input, _own, { signal }) => sleep(20_000, undefined, { signal });
    const onOutcome = (outcome) => op.outcomes.push(outcome);
    const job = middy(once(charge, { name: 'job', key: () => op.key, client, onOutcome, ...keep }), early);
    await expect(job({}, context(2100))).rejects.toMatchObject({ name: 'TimeoutError' });
    await until(() => op.outcomes.length > 0);
    expect(op.kinds()).toEqual(['unrecorded']);
  });
});
