// Which failures are kept under shouldRetry: false, and what is kept of them.
import { describe, expect, jest, test } from '@jest/globals';
import { commit, once, step } from '../../../lambda/wrap.ts';
import { effect, effectsOf, failingEffect } from '../../support/effects.ts';
import { context } from '../../support/events.ts';
import { captureLogs, client, created, operation, refusalOf, UNAVAILABLE } from '../../support/harness.ts';
import { withProxy } from '../../support/proxy.ts';

captureLogs();
const keep = { shouldRetry: false };

describe("a kept failure's fields", () => {
  /** The error as the first attempt gets it, and as a retry on another instance does. */
  async function keptOf(error) {
    const { key } = operation();
    const call = () => once(() => Promise.reject(error), { name: 'job', key: () => key, client, ...keep })();
    return [await call().catch((kept) => kept), await call().catch((kept) => kept)];
  }

  test('are its own text, numbers and booleans, and never an object', async () => {
    const flat = { type: 'StripeCardError', statusCode: 402, decline_code: 'stolen_card', isLive: false };
    const nested = {
      headers: { authorization: 'Bearer secret' },
      list: ['a'],
      none: null,
      nan: NaN,
      big: 1n,
    };
    const error = Object.assign(new Error('Declined'), flat, nested);
    Object.defineProperty(error, 'hidden', { value: 'not enumerable' });
    Object.defineProperty(error, 'broken', { enumerable: true, get: () => error.missing.field });
    Object.defineProperty(error, 'stack', { enumerable: true, value: 'of one attempt' });
    for (const kept of await keptOf(error)) expect({ ...kept }).toEqual({ name: 'Error', ...flat });
  });

  test('take 2 KB at most, and the longest are left out', async () => {
    const fields = { body: 'é'.repeat(700), detail: 'x'.repeat(1000), type: 'card_error' };
    const message = 'm'.repeat(3000);
    for (const kept of await keptOf(Object.assign(new Error(message), fields)))
      expect([kept.body, kept.detail, kept.type, kept.message]).toEqual([
        undefined,
        fields.detail,
        'card_error',
        message,
      ]);
  });
});

describe('a commit that DynamoDB stays too busy for', () => {
  const save = (op) => (own) => commit(own, [effect(op, 'saved')], 'saved');
  const hideCause = (work) => (own) => work(own).catch(() => Promise.reject(new Error('Not saved')));

  test.concurrent.each([
    ['a throttle', 'a step', (own, work) => step(own, 'save', work, keep)],
    ['a transaction conflict', 'a step', (own, work) => step(own, 'save', work, keep)],
    [
      'a throttle',
      'a step that throws its own error',
      (own, work) => step(own, 'save', hideCause(work), keep),
    ],
    [
      'a throttle',
      'a step inside one',
      (own, work) => step(own, 'all', (ctx) => step(ctx, 'save', work), keep),
    ],
  ])('after %s, is the 503 of %s, and the retry writes', (fault, _, run) =>
    withProxy(async (proxy) => {
      const op = operation();
      const fallBack = jest.fn();
      const respond = (_run, own) =>
        run(own, save(op))
          .catch(() => step(own, 'other', fallBack))
          .then(created, created);
      // A clock that stands still at this point makes the commit give up soon.
      const send = op.instance(respond, { client: proxy.client });
      proxy.fail('commit', fault, Infinity);
      expect(refusalOf(await send({}, { getRemainingTimeInMillis: () => 1100 }))).toEqual(UNAVAILABLE);
      proxy.heal();
      expect([(await send()).statusCode, await effectsOf(op), fallBack.mock.calls]).toEqual([
        201,
        ['saved'],
        [],
      ]);
    }),
  );

  test.concurrent.each([
    [false, 'IdempotencyError'],
    [true, 'TransactionCanceledException'],
  ])('in once, asks shouldRetry, and after %j throws %s', (answer, name) =>
    withProxy(async (proxy) => {
      const op = operation();
      const shouldRetry = jest.fn(() => answer);
      const job = once((_input, own) => save(op)(own), {
        name: 'job',
        key: () => op.key,
        client: proxy.client,
        shouldRetry,
      });
      proxy.fail('commit', 'a throttle', Infinity);
      await expect(job({}, { getRemainingTimeInMillis: () => 1100 })).rejects.toMatchObject({ name });
      proxy.heal();
      expect([await job({}, context()), shouldRetry.mock.calls.length]).toEqual(['saved', 1]);
    }),
  );

  test("a commit whose own condition fails is still the step's kept failure", async () => {
    const op = operation();
    const respond = (run, own) =>
      step(
        own,
        'save',
        (ctx) => commit(ctx, [run === 1 ? failingEffect(op) : effect(op, run)], 'saved'),
        keep,
      );
    for (const send of [op.instance(respond), op.instance(respond)])
      await expect(send()).rejects.toMatchObject({ name: 'TransactionCanceledException' });
  });
});
