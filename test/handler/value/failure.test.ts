// shouldRetry: what a throw means.

import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import middy from '@middy/core';
import { commit, IdempotencyError, once, step, wrap } from '../../../lambda/wrap.ts';
import { effect, effectsOf } from '../../support/effects.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  client,
  created,
  operation,
  refusalOf,
  UNAVAILABLE,
  UNKNOWN,
} from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

const logs = captureLogs();
const declined = Object.assign(new RangeError('The card was declined'), { code: 'DECLINED', card: '4242' });
const decline = () => Promise.reject(declined);
const keep = { shouldRetry: false };
const failed = () => ({ statusCode: 500 });

/** Each gives one attempt at `work` on a new instance: what it gave, or what it threw. */
const ENTRY_POINTS = {
  step: (op, work, options, shared) =>
    new Promise((resolve) => {
      let got;
      const respond = async (_run, own) => {
        got = await step(own, 'a', work, options).catch((error) => error);
        return failed();
      };
      op.instance(respond, shared)().then(() => resolve(got));
    }),
  once: ({ key }, work, options, shared) =>
    once((_input, own) => work(own), { name: 'job', key: () => key, client, ...options, ...shared })(
      {},
      context(),
    ).catch((error) => error),
};

describe.each(Object.entries(ENTRY_POINTS))('%s', (entryPoint, attempt) => {
  test.each([
    [false, undefined, 'ran again'],
    [false, () => true, 'ran again'],
    [false, () => false, 'DECLINED'],
    [false, false, 'DECLINED'],
    [true, undefined, UNKNOWN[1]],
    [true, () => true, 'ran again'],
    [true, false, UNKNOWN[1]],
  ])(
    'with atMostOnce: %j and shouldRetry: %s, the retry gets %s',
    async (atMostOnce, shouldRetry, expected) => {
      const op = operation();
      const first = await attempt(op, decline, { atMostOnce, shouldRetry });
      const retry = await attempt(op, () => 'ran again', { atMostOnce, shouldRetry });
      expect([first === declined, retry.code ?? retry]).toEqual([expected !== 'DECLINED', expected]);
    },
  );

  test('every attempt gets the same kept failure, and the first has the original as its cause', async () => {
    const op = operation();
    const errors = [await attempt(op, decline, keep), await attempt(op, () => 'ran again')];
    for (const error of errors) {
      expect(error).toBeInstanceOf(Error);
      expect([error.name, error.message, error.code, error.card]).toEqual([
        'RangeError',
        declined.message,
        'DECLINED',
        '4242',
      ]);
    }
    expect(errors.map(({ cause }) => cause)).toEqual([declined, undefined]);
    expect(logs(op.key).filter((line) => !line.includes('is paused'))).toEqual([
      expect.stringMatching(/threw, and its failure is kept.*was declined/),
    ]);
  });

  test.each([
    ['text', 'text'],
    [undefined, 'undefined'],
    [{ message: 'plain', code: 402 }, 'plain'],
  ])('a thrown %j is kept as an Error', async (thrown, message) => {
    const op = operation();
    await attempt(op, () => Promise.reject(thrown), keep);
    expect(await attempt(op, () => 'ran again')).toMatchObject({ name: 'Error', message });
  });

  test('a value that looks like a kept failure is a value', async () => {
    const op = operation();
    const value = { failure: { name: 'Error', message: 'no' } };
    expect([await attempt(op, () => value), await attempt(op, decline)]).toEqual([value, value]);
  });

  test.each([
    ['throws', () => JSON.parse('{')],
    ['gives no boolean', () => 0],
    ['is async', decline],
  ])('a shouldRetry that %s counts as absent, and is logged', async (_, shouldRetry) => {
    for (const atMostOnce of [false, true]) {
      const op = operation();
      expect(await attempt(op, decline, { shouldRetry, atMostOnce })).toBe(declined);
      const retry = await attempt(op, () => 'ran again');
      expect(retry.code ?? retry).toBe(atMostOnce ? UNKNOWN[1] : 'ran again');
      expect(logs(op.key)).toContainEqual(expect.stringContaining('shouldRetry failed'));
    }
  });

  const refusal = new IdempotencyError('idempotency_request_in_progress');
  test.each([
    ['a refusal', () => Promise.reject(refusal)],
    ['an error around a refusal', () => Promise.reject(new Error('wrapped', { cause: refusal }))],
    [
      "Middy's timeout",
      (own) => middy(() => new Promise(() => {}), { timeoutEarlyInMillis: 29_900 })({}, own),
    ],
  ])('it is not asked about %s', async (_, work) => {
    const shouldRetry = jest.fn(() => false);
    expect(await attempt(operation(), work, { shouldRetry })).toBeInstanceOf(Error);
    expect(shouldRetry).not.toHaveBeenCalled();
  });

  test('nor about a commit that got no verdict', () =>
    withProxy(async (proxy) => {
      const shouldRetry = jest.fn(() => false);
      proxy.fail('commit', 'a 500');
      proxy.fail('commit', () => errorReply(400, 'AccessDeniedException'));
      const error = await attempt(
        operation(),
        (own) => commit(own, [], 1),
        { shouldRetry },
        { client: proxy.client },
      );
      expect([error.code, shouldRetry.mock.calls]).toEqual([UNAVAILABLE[1], []]);
    }));

  test('a failure that cannot be recorded is handled as a value would be', () =>
    withProxy(async (proxy) => {
      proxy.fail('record', () => errorReply(400, 'AccessDeniedException'));
      const error = await attempt(operation(), decline, keep, { client: proxy.client });
      expect(error.code).toBe(entryPoint === 'step' ? UNAVAILABLE[1] : 'DECLINED');
    }));

  test('after a commit no failure can be kept, so every attempt gets the committed value', async () => {
    const op = operation();
    const work = (own) => commit(own, [effect(op, 1)], 'committed').then(decline);
    expect([await attempt(op, work, keep), await attempt(op, work, keep), await effectsOf(op)]).toEqual([
      'committed',
      'committed',
      ['1'],
    ]);
  });

  test('a throw is logged once, with its message', async () => {
    const op = operation();
    await attempt(op, decline);
    expect(logs(op.key).map((line) => JSON.parse(line))).toMatchObject([
      { cause: 'RangeError: The card was declined' },
    ]);
  });
});

test.each([true, 'no', null])('shouldRetry: %j is a mistake', async (shouldRetry) => {
  const takes = '"shouldRetry" option takes false or a function';
  expect(() => once(decline, { name: 'job', key: () => 1, shouldRetry })).toThrow(takes);
  expect((await ENTRY_POINTS.step(operation(), decline, { shouldRetry })).message).toContain(takes);
});

test('with no key, a failure looks as a kept one does', async () => {
  const { handler } = operation().instance((_run, own) => step(own, 'a', decline, keep));
  await expect(handler(event(undefined))).rejects.toMatchObject({ code: 'DECLINED', cause: declined });
});

test.each([
  ['well before the deadline', 30_000, (handler, early) => wrap(middy(handler, early))],
  [
    'in the last second',
    1400,
    (handler, early, key) => middy(once(handler, { name: 'job', key: () => key }), early),
  ],
])(
  "a call that Middy's timeout aborts %s is no kept failure, and no fallback follows",
  async (_, timeoutMs, protect) => {
    const { key } = operation();
    const shouldRetry = jest.fn(() => false);
    const wallet = jest.fn();
    let paid;
    const pay = (_event, own, { signal }) => {
      paid = step(own, 'card', () => sleep(60_000, 0, { signal }), { shouldRetry }).catch(() =>
        step(own, 'wallet', wallet),
      );
      return paid;
    };
    const handler = protect(pay, { timeoutEarlyInMillis: timeoutMs - 900 }, key);
    await expect(handler(event(key), context(timeoutMs))).rejects.toMatchObject({ name: 'TimeoutError' });
    await expect(paid).rejects.toThrow('did not start');
    expect([shouldRetry.mock.calls, wallet.mock.calls]).toEqual([[], []]);
  },
);

test('a step that came too late for its parent is not kept as the failure of the step around it', async () => {
  const op = operation();
  const outer = (own) => sleep(50).then(() => step(own, 'inner', () => 'ran'));
  await op.instance((_run, own) => void step(own, 'outer', () => outer(own), keep) ?? failed())();
  expect(await op.instance((_run, own) => step(own, 'outer', () => outer(own), keep))()).toBe('ran');
});

describe('a handler that branches on a failure', () => {
  /** Sends one request until it has been tried twice. Each of `flaky` fails the first time. Gives what was done. */
  async function twice(flaky, respond) {
    const op = operation();
    const [done, failing] = [[], new Set(flaky)];
    const act = (name) => () => (failing.delete(name) ? decline() : done.push(name));
    const send = () =>
      op
        .instance((run, own) => respond(own, act).then(() => created(run)))()
        .catch(failed);
    return { statuses: [(await send()).statusCode, (await send()).statusCode], done, op };
  }
  const pay = (options) => async (own, act) => {
    await step(own, 'card', act('card'), options).catch(() => step(own, 'wallet', act('wallet')));
    await step(own, 'order', act('order'));
  };

  test('takes one branch with shouldRetry: false', async () => {
    expect(await twice(['card', 'order'], pay(keep))).toMatchObject({
      statuses: [500, 201],
      done: ['wallet', 'order'],
    });
  });

  test('is warned without it', async () => {
    const { op } = await twice(['card'], pay());
    expect(logs(op.key)).toEqual([
      expect.stringMatching(/if the handler runs again, so does this step.*shouldRetry.*"card"/),
    ]);
  });

  test('does not ship what it has refunded', async () => {
    const { done } = await twice(['ship'], async (own, act) => {
      await step(own, 'charge', act('charge'));
      await step(own, 'ship', act('ship'), keep).catch((error) =>
        step(own, 'refund', act('refund')).then(() => Promise.reject(error)),
      );
    });
    expect(done).toEqual(['charge', 'refund']);
  });

  test('sends the mail that a throttle held up', async () => {
    const options = { atMostOnce: true, shouldRetry: ({ code }) => code === 'DECLINED' };
    expect(await twice(['mail'], (own, act) => step(own, 'mail', act('mail'), options))).toMatchObject({
      statuses: [500, 201],
      done: ['mail'],
    });
  });

  test('retries the failed items of a loop that throws at its end', async () => {
    const { statuses, done } = await twice(['b'], async (own, act) => {
      const errors = [];
      for (const item of 'abc') await step(own, item, act(item)).catch((error) => errors.push(error));
      if (errors.length > 0) throw errors[0];
    });
    expect([statuses, done.join('')]).toEqual([[500, 201], 'acb']);
  });

  test("gets its own ending on every attempt, when a kept failure followed a nested step's 410", async () => {
    const op = operation();
    const mail = (ctx) => step(ctx, 'mail', decline, { atMostOnce: true });
    const outer = (ctx) =>
      mail(ctx)
        .catch(() => mail(ctx))
        .catch(decline);
    const send = () => op.instance((_run, own) => step(own, 'outer', outer, keep).catch(failed))();
    expect([await send(), await send()]).toEqual([failed(), failed()]);
    expect(
      refusalOf(await op.instance((_run, own) => step(own, 'b', mail).catch(() => step(own, 'b', mail)))()),
    ).toEqual(UNKNOWN);
  });
});
