// fakeService by itself, as in a unit test.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import { fakeService } from '../../../testing/index.ts';

/** It is called as `(key, ...arguments)`, and numbers the calls that reach its function. */
function counter() {
  let count = 0;
  return fakeService(async () => ++count, { key: (key) => key });
}

test('a call takes effect if its function returns, and not if it throws', async () => {
  const declined = new Error('Declined');
  const charge = fakeService((cents, currency) => {
    if (cents > 100) throw declined;
    return `${cents} ${currency}`;
  });
  expect(await charge(5, 'eur')).toBe('5 eur');
  await expect(charge(500, 'eur')).rejects.toBe(declined);
  await charge(5, 'eur');
  expect(charge.calls).toEqual([
    [5, 'eur'],
    [5, 'eur'],
  ]);
});

test('as a method, it keeps its object', async () => {
  const mailer = {
    from: 'shop',
    send: fakeService(function () {
      return this.from;
    }),
  };
  expect(await mailer.send()).toBe('shop');
});

describe('with a key', () => {
  test('a key that has taken effect, or is in flight, gets that result', async () => {
    const charge = fakeService((_, cents) => sleep(5, { cents, id: Math.random() }), { key: (key) => key });
    const [first, duplicate] = await Promise.all([charge('a', 5), charge('a', 5)]);
    expect([duplicate, await charge('a', 5)]).toEqual([first, first]);
    expect(await charge('b', 5)).not.toEqual(first);
    expect(charge.calls.map(([key]) => key)).toEqual(['a', 'b']);
  });

  test('a call with no key always takes effect, and an empty key is a key', async () => {
    const charge = counter();
    const results = [];
    for (const key of [undefined, undefined, null, null, '', '']) results.push(await charge(key));
    expect(results).toEqual([1, 2, 3, 4, 5, 5]);
  });

  test('a key whose call threw is free again, for any arguments', async () => {
    const charge = fakeService((_, isDeclined) => (isDeclined ? Promise.reject(new Error('No')) : 'paid'), {
      key: (key) => key,
    });
    const together = await Promise.allSettled([charge('a', true), charge('a', true)]);
    expect(together.map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    expect(await charge('a', false)).toBe('paid');
  });

  const circular = () => {
    const value = { id: 1 };
    return Object.assign(value, { value });
  };
  const form = (...pairs) => new URLSearchParams(pairs);

  test.each([
    ['fields in another order', { a: 1, b: { c: 2, d: 3 } }, { b: { d: 3, c: 2 }, a: 1 }],
    ['an undefined field', { a: 1, b: undefined }, { a: 1 }],
    ['a Date and its JSON', new Date(0), '1970-01-01T00:00:00.000Z'],
    ['other functions', { onRetry() {} }, { onRetry() {} }],
    ['another signal', { signal: new AbortController().signal }, { signal: AbortSignal.abort() }],
    ['equal BigInts', { cents: 5n }, { cents: 5n }],
    ['a Set in another order', new Set([1, 2]), new Set([2, 1])],
    ['headers in another order', new Headers({ a: '1', b: '2' }), new Headers({ B: '2', A: '1' })],
    ['a form in another order', form(['a', '1'], ['b', '2']), form(['b', '2'], ['a', '1'])],
    ['equal bytes', Buffer.from('ab'), new Uint8Array([97, 98])],
    ['equal cycles', circular(), circular()],
  ])('the arguments are the same with %s', async (_, first, second) => {
    const charge = counter();
    expect([await charge('a', first), await charge('a', second)]).toEqual([1, 1]);
  });

  test.each([
    [{ order: { id: 'x' } }, { order: { id: 'y' } }, `"order.id" in argument 2 was 'x' and then 'y'`],
    [5, undefined, 'argument 2 was 5 and then undefined'],
    [[1, 2], [2, 1], '"0" in argument 2 was 1 and then 2'],
    [5n, 6n, 'was 5n and then 6n'],
    [new Date(0), new Date(1), '00.001Z'],
    [new Map([['a', 1]]), new Map([['a', 2]]), 'was 1 and then 2'],
    [new Set([1]), new Set([1, 2]), 'was undefined and then 2'],
    [form(['id', 'x']), form(['id', 'y']), "was 'x' and then 'y'"],
    [Buffer.from('ab'), Buffer.from('ac'), '2 bytes'],
  ])(
    'a known key with other arguments throws, and says where they differ: %#',
    async (first, second, words) => {
      const charge = counter();
      const inFlight = charge('a', first);
      await expect(charge('a', second)).rejects.toThrow(words);
      await inFlight;
      await expect(charge('a', second)).rejects.toThrow(words);
      expect([await charge('a', first), charge.calls.length]).toEqual([1, 1]);
    },
  );

  test('arguments count as they were at the call', async () => {
    const charge = counter();
    const cart = { cents: 5 };
    const first = charge('a', cart);
    cart.cents = 6;
    await first;
    await expect(charge('a', cart)).rejects.toThrow('was 5 and then 6');
    expect(await charge('a', { cents: 5 })).toBe(1);
  });

  test('an iterator is compared, and still reaches the function', async () => {
    const ship = fakeService((_, items) => [...items], { key: (key) => key });
    const generate = function* (...items) {
      yield* items;
    };
    expect(await ship('a', generate(1, 2))).toEqual([1, 2]);
    expect(await ship('b', [1, 2].values())).toEqual([1, 2]);
    await expect(ship('a', generate(1, 3))).rejects.toThrow('was 2 and then 3');
  });

  test('an async key is an error, since it would match no other', async () => {
    await expect(fakeService(() => {}, { key: async () => 'a' })()).rejects.toThrow('cannot be async');
  });
});

test.each([
  [[], 'takes a function first'],
  [[() => {}, { key: 'idempotencyKey' }], '"key"'],
  [[() => {}, { errors: new Error('Declined') }], '"errors"'],
  [[() => {}, { errors: [TypeError] }], '"errors"'],
  [[() => {}, { timeouts: [] }], '"timeouts"'],
  [[() => {}, { timeouts: new Error('Cut') }], '"timeouts"'],
  [[() => {}, { timeouts: [undefined] }], '"timeouts"'],
  [[() => {}, { timeouts: [new Response(null, { status: 504 })] }], 'no Response'],
  [[() => {}, { error: [] }], '"error"'],
])('bad arguments, case %#', (args, words) => {
  expect(() => fakeService(...args)).toThrow(words);
});
