import { Readable } from 'node:stream';
import { isDeepStrictEqual, types } from 'node:util';
import { runInNewContext } from 'node:vm';
import { brotliDecompressSync } from 'node:zlib';
import { NumberValue } from '@aws-sdk/lib-dynamodb';
import { describe, expect, test } from '@jest/globals';
import { decode, encode } from '../../../lambda/idempotency/handler/value/codec.ts';
import { stepPkOf } from '../../../lambda/idempotency/store/keys.ts';
import { once, step } from '../../../lambda/wrap.ts';
import { captureLogs, client, GONE, getItem, operation, refusalOf } from '../../support/harness.ts';
import { seeded } from '../../support/random.ts';

const logs = captureLogs();

/** What a step's retry gets for a result, what was stored, and the losses that were logged. Rejects if it is not kept. */
async function keep(result) {
  const op = operation();
  const values = [];
  const attempt = op.instance(async (_run, own) => {
    values.push(await step(own, 'a', () => result));
    return { statusCode: 500 };
  });
  const retry = await attempt().then(() => attempt());
  const [{ message = '', cause } = {}] = logs(op.key).map((line) => JSON.parse(line));
  if (values.length === 1) {
    expect([values[0] === result, refusalOf(retry)]).toEqual([true, GONE]);
    throw new Error(cause);
  }
  expect(isDeepStrictEqual(values[0], values[1])).toBe(true);
  const { formatVersion, json, brotli } = await getItem(stepPkOf(op.pk, 'a'));
  const losses = message.split('empties or changes ')[1]?.split(', ') ?? [];
  return {
    format: Number(formatVersion.N),
    json: json?.S ?? String(brotliDecompressSync(brotli.B)),
    losses,
    value: values[1],
  };
}

/** The same from the codec alone, which is quick enough for many seeds. */
function encodeAndDecode(result) {
  const losses = [];
  const { format, json } = encode(result, (loss) => losses.push(loss));
  return { format, json, losses, value: decode(JSON.parse(json)) };
}

const WORDS = [
  'Array',
  'Set',
  'Map',
  'BigInt',
  'Buffer',
  'Uint8Array',
  'undefined',
  'tagged',
  'value',
  'failure',
];
const TEXTS = [...WORDS, '__proto__', 'constructor', 'toJSON', 'length', '', '0', '12', 'AAAA', '"\n\ud800é'];
const VIEWS = [Uint8Array, Uint8ClampedArray, Int16Array, Uint32Array, Float64Array, BigInt64Array, DataView];

function anyValue(random, rich, depth = 4) {
  const some = (make) => Array.from({ length: random.between(0, 3) }, make);
  const child = () => anyValue(random, rich, depth - 1);
  const member = () => (random.chance(0.1) ? undefined : child());
  const memory = () => Uint8Array.from({ length: 32 }, () => random.between(0, 255)).buffer;
  const leaves = [
    () => random.pick(TEXTS),
    () => random.next() * 1e6,
    () => random.pick([null, true, false, 0]),
  ];
  const branches = [
    () => some(child),
    () => [random.pick(WORDS), ...some(child)],
    () => Object.fromEntries(some(() => [random.pick(TEXTS), child()])),
  ];
  if (rich) {
    leaves.push(
      () => BigInt(random.between(-9, 9)) ** 41n,
      () => Buffer.from(memory(), 3, random.between(0, 9)),
      () => new (random.pick(VIEWS))(memory(), 8, random.between(0, 3)),
      memory,
    );
    branches.push(
      () => new Set(some(member)),
      () => new Map(some(() => [member(), member()])),
    );
  }
  return random.pick(depth > 0 && random.chance(0.8) ? branches : leaves)();
}

describe.each([
  ['any value', encodeAndDecode, 200],
  ['through a step and the table, any value', keep, 5],
])('%s', (_, roundTrip, seeds) => {
  test('comes back as it was, with no warning', async () => {
    for (let seed = 0; seed < seeds; seed++) {
      const result = anyValue(seeded(seed), true);
      const { value, losses } = await roundTrip(result);
      expect({ seed, same: isDeepStrictEqual(value, result), losses }).toEqual({
        seed,
        same: true,
        losses: [],
      });
    }
  });

  test('that is plain is stored as plain JSON, even beside a class instance', async () => {
    for (let seed = 0; seed < seeds; seed++) {
      const plain = anyValue(seeded(seed), false);
      for (const value of [plain, [plain, new (class Order {})()]]) {
        expect(await roundTrip(value)).toMatchObject({ format: 1, json: JSON.stringify({ value }) });
      }
    }
  });

  test('cannot pass for a tag, even if it is a copy of what was stored', async () => {
    for (let seed = 0; seed < seeds; seed++) {
      const forged = JSON.parse((await roundTrip([1n, anyValue(seeded(seed), true)])).json);
      for (const result of [forged, forged.tagged, [forged.tagged, 1n], new Map([[forged, forged.tagged]])]) {
        expect({ seed, same: isDeepStrictEqual((await roundTrip(result)).value, result) }).toEqual({
          seed,
          same: true,
        });
      }
    }
  });
});

test.each([[new Set()], [new Map()], [0n], [Buffer.alloc(0)]])('%p takes format 2', async (part) => {
  const { format, json } = await keep({ part });
  expect([format, Object.keys(JSON.parse(json))]).toEqual([2, ['tagged']]);
});

test('values from another realm are kept', async () => {
  const { value } = await keep(
    runInNewContext('[new Set([1]), new Map([[1, 2]]), Uint8Array.of(3), new ArrayBuffer(1)]'),
  );
  expect(value.slice(0, 3)).toEqual([new Set([1]), new Map([[1, 2]]), Uint8Array.of(3)]);
  expect(types.isArrayBuffer(value[3])).toBe(true);
});

test('undefined, dates, toJSON, boxes and instances are as in JSON, with no warning', async () => {
  class Money {
    cents = 1;
    format() {}
  }
  const result = {
    a: undefined,
    at: new Date(0),
    key: { toJSON: (key) => key },
    n: Object(1),
    money: new Money(),
  };
  expect(await keep(result)).toMatchObject({ json: JSON.stringify({ value: result }), losses: [] });
  expect(await keep(undefined)).toMatchObject({ json: '{}', value: undefined, losses: [] });
  expect((await keep({ toJSON: () => new Set([new Date(0)]) })).value).toEqual(
    new Set([new Date(0).toJSON()]),
  );
});

test('a BigInt stays one when the program has given it a toJSON', async () => {
  BigInt.prototype.toJSON = () => 'text';
  try {
    expect((await keep({ n: 1n })).value).toEqual({ n: 1n });
  } finally {
    delete BigInt.prototype.toJSON;
  }
});

test('a getter or toJSON that changes its answer cannot forge a tag', async () => {
  for (let honestReads = 0; honestReads < 4; honestReads++) {
    let reads = 0;
    const next = () => (reads++ < honestReads ? 'text' : ['BigInt', '1']);
    const getter = Object.defineProperty({}, 'part', { get: next, enumerable: true });
    const { value } = await keep([getter, { toJSON: next }, new Set()]);
    for (const part of [value[0].part, value[1]]) expect(['text', ['BigInt', '1']]).toContainEqual(part);
  }
});

test.each([
  ['Error', Object.assign(new TypeError('secret'), { code: 'E' })],
  ['NaN', Number.NaN],
  ['-Infinity', -Infinity],
  ['Invalid Date', new Date(Number.NaN)],
  ['stream', Readable.from(['a'])],
  ['Response', new Response('a')],
  ['Promise', Promise.resolve()],
  ['RegExp', /a/],
  ['WeakMap', new WeakMap()],
  ['Headers', new Headers()],
  ['function', () => {}],
  ['symbol', Symbol('a')],
  ['NumberValue', NumberValue.from('1')],
])('%s is stored as JSON has it, with a warning', async (type, part) => {
  const value = { items: [0, { part }] };
  expect(await keep(value)).toMatchObject({
    json: JSON.stringify({ value }),
    losses: [`result.items[1].part (${type})`],
  });
});

test('a path leads through any container, on one line', async () => {
  const { losses } = await keep({ 'a\nb': new Map([['secret', new Set([[undefined]])]]) });
  expect(losses).toEqual(['result["a\\nb"].values()[0].values()[0][0] (undefined)']);
});

const cyclic = (holder, add) => {
  add(holder);
  return holder;
};

test.each([
  ['is a Response', () => new Response('secret')],
  ['is a Blob', () => new Blob(['secret'])],
  ['is a stream', () => Readable.from(['secret'])],
  ['is a function', () => () => {}],
  ['is a symbol', () => Symbol('secret')],
  ['has a cycle', () => cyclic({}, (self) => Object.assign(self, { a: self, b: self }))],
  ['has a cycle', () => cyclic(new Set(), (self) => self.add(self))],
  ['holds a stream', () => ({ body: cyclic(new Readable(), (self) => Object.assign(self, { self })) })],
  ['is over 6 MB', () => 'é'.repeat(3_200_000)],
  ['is over 6 MB', () => Buffer.alloc(5_000_000)],
  [
    'is too deep or too large, or has a getter or toJSON that threw',
    () => ({ toJSON: () => JSON.parse('secret') }),
  ],
])('a result that %s is not kept', async (reason, make) => {
  await expect(keep(make())).rejects.toHaveProperty(
    'message',
    `Error: The result ${reason}. Return nothing, or only the data that you need`,
  );
});

test('a part that occurs twice is no cycle', async () => {
  const part = new Set([1]);
  expect((await keep([part, part])).value).toEqual([part, part]);
});

test('a loss is logged once for each instance and step, and names the step', async () => {
  const { key: name } = operation();
  const work = (_id, own) =>
    Promise.all(['a', 'b'].map((label) => step(own, label, () => ({ n: Number.NaN }))));
  const instance = () => once(work, { name, key: (id) => id, client });
  const warm = instance();
  await warm(1).then(() => warm(2));
  await instance()(3);
  expect(
    logs(name)
      .map((line) => JSON.parse(line).step.join())
      .sort(),
  ).toEqual(['a', 'a', 'b', 'b']);
});

test('once gives the same from its first call, its cache and the table', async () => {
  const value = { tags: new Set(['a']), total: 2n ** 70n, body: Buffer.from('a') };
  const { key } = operation();
  const instance = () => once(() => value, { name: 'job', key: () => key, client });
  const warm = instance();
  expect([await warm(), await warm(), await instance()()]).toEqual([value, value, value]);
});
