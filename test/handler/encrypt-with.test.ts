// The option itself: what it takes, when its function is called, and what nested functions make of it.
import { randomBytes, randomUUID } from 'node:crypto';
import { inspect } from 'node:util';
import { describe, expect, test } from '@jest/globals';
import { idempotency as expressIdempotency } from '../../lambda/express.ts';
import { idempotency as honoIdempotency } from '../../lambda/hono.ts';
import { oncePkOf, stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, idempotency, once, step, wrap } from '../../lambda/wrap.ts';
import { testContext } from '../../testing/index.ts';
import { effect } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  client,
  created,
  getItem,
  operation,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';

const logged = captureLogs();
const [KEY, OTHER_KEY] = [randomBytes(32), randomBytes(32)];
const BASE64 = KEY.toString('base64');
const formatOf = async (op) => (await op.item()).formatVersion.N;

const BAD_KEYS = [
  ['nothing', null, 'no key'],
  ['an empty text', '', 'no key'],
  ['an empty list', [], 'no key in place 1'],
  ['a list that starts with nothing', [undefined, KEY], 'no key in place 1'],
  ['31 bytes', KEY.subarray(1), 'a bad key'],
  ['33 bytes in base64', Buffer.concat([KEY, Buffer.of(1)]).toString('base64'), 'a bad key'],
  ['hex', KEY.toString('hex'), 'a bad key'],
  ['a pass phrase', 'thirty-two characters of a text!', 'a bad key'],
  ['a list of numbers', [...KEY], 'a bad key in place 1'],
  ['a bad later key', [KEY, null, BASE64.slice(4)], 'a bad key in place 3'],
  ["a later 'none'", [KEY, 'none'], "'none' in place 2"],
];

describe('a fixed key', () => {
  const WAYS_IN = [
    (options) => wrap(created, options),
    (options) => idempotency(options),
    (options) => once(created, { name: 'job', key: String, ...options }),
    (options) => honoIdempotency({ org: 'acme', ...options }),
    (options) => expressIdempotency({ org: 'acme', ...options }),
  ];

  test.each([...BAD_KEYS, ['undefined', undefined, 'is undefined']])(
    'cannot be %s',
    (_, encryptWith, fault) => {
      for (const make of WAYS_IN) {
        expect(() => make({ encryptWith })).toThrow(new RegExp(`"encryptWith" option .*${fault}`));
        expect(() => make({ encryptWith })).not.toThrow(/[\w+/]{20}/);
      }
    },
  );

  test('is the same key in each of its forms, and is copied at start-up', async () => {
    const op = operation();
    const wiped = new Uint8Array(KEY);
    const writer = op.instance(created, { encryptWith: wiped });
    wiped.fill(0);
    const first = await writer();
    const blanks = [undefined, null, '', new Uint8Array()];
    const forms = [
      KEY,
      BASE64,
      `${BASE64}\n`,
      KEY.toString('base64url'),
      [OTHER_KEY, ...blanks, BASE64],
      ['none', KEY],
    ];
    for (const encryptWith of forms)
      expect(await op.instance(created, { encryptWith })()).toEqual(replayOf(first));
  });

  test.each([['none'], [['none']], [['none', KEY]]])(
    "with 'none' first, case %#, stores what 0.4 did",
    async (encryptWith) => {
      const op = operation();
      const first = await op.paused(created, { encryptWith });
      const claim = await op.item();
      const response = await first.resume();
      for (const item of [claim, await op.item()])
        expect([item.formatVersion.N, item.bytes]).toEqual(['1', undefined]);
      expect(await op.instance(created, { encryptWith: OTHER_KEY })()).toEqual(replayOf(response));
    },
  );
});

describe('a function', () => {
  test('is called once for each keyed request, before the table is asked, and nothing is cached', () =>
    withProxy(async (proxy) => {
      const op = operation();
      const calls = [];
      let key = KEY;
      const encryptWith = async (...args) => calls.push([...args, proxy.calls.length]) && key;
      const respond = (run, ctx) => step(ctx, 'a', (own) => step(own, 'b', () => created(run)));
      const send = op.instance(respond, { client: proxy.client, encryptWith });
      const first = await send();
      expect(await send()).toEqual(replayOf(first));
      key = OTHER_KEY;
      expect(refusalOf(await send())).toEqual(UNAVAILABLE);
      expect(calls).toEqual([0, 6, 7].map((count) => [{ org: 'acme', key: op.key }, count]));
    }));

  test('of once gets the name and the key', async () => {
    const calls = [];
    const encryptWith = (owner) => calls.push(owner) && KEY;
    const job = once(() => new Set([randomUUID()]), { client, name: 'job', key: String, encryptWith });
    const key = randomUUID();
    expect(await job(key)).toEqual(await job(key));
    expect(calls).toEqual([1, 2].map(() => ({ name: 'job', key })));
  });

  test('is not called without a valid key, or with testContext()', async () => {
    let calls = 0;
    const options = { client, encryptWith: () => ++calls && KEY };
    const handler = wrap((_, ctx) => step(ctx, 'a', () => created(1)), options);
    const requests = [
      [event(undefined), context()],
      [event('k', { method: 'GET' }), context()],
      [event('é'), context()],
      [event('k'), testContext()],
    ];
    const statuses = [];
    for (const args of requests) statuses.push((await handler(...args)).statusCode);
    expect(await once(() => 7, { ...options, name: 'job', key: String })('k', testContext())).toBe(7);
    expect([statuses, calls]).toEqual([[201, 201, 400, 201], 0]);
  });

  const throwing = (error) => () => {
    throw error;
  };
  test.each([
    ['throws', throwing(new RangeError('Access is denied')), 'threw RangeError: Access is denied'],
    ['rejects', () => Promise.reject(), 'threw nothing'],
    ['is late', () => new Promise(() => {}), 'did not answer in 300 ms'],
    ['gives undefined', () => {}, 'no key'],
    ...BAD_KEYS.map(([name, value, fault]) => [`gives ${name}`, () => value, fault]),
    ...[BASE64, KEY.toString('hex'), KEY.join(), inspect(KEY), String(Buffer.of(255, ...KEY))].map(
      (text, index) => [
        `quotes its key, case ${index}`,
        throwing(new Error(`Cannot use ${text}`)),
        '[hidden]',
      ],
    ),
  ])('that %s gives the 503, with no call, no run and no key in the log', (_, encryptWith, cause) =>
    withProxy(async (proxy) => {
      const op = operation();
      const options = { client: proxy.client, encryptWith };
      for (const mode of [{ atMostOnce: true }, { concurrency: 'optimistic' }]) {
        const response = await op.instance(created, { ...options, ...mode })({}, context(500));
        expect(refusalOf(response)).toEqual(UNAVAILABLE);
      }
      const job = once(() => op.runs++, { ...options, name: 'job', key: String });
      await expect(job(op.key, context(500))).rejects.toMatchObject({ code: UNAVAILABLE[1] });
      expect([op.runs, proxy.calls]).toEqual([0, []]);
      const causes = logged(op.key).map((line) => JSON.parse(line).cause);
      expect(causes).toEqual([1, 2, 3].map(() => expect.stringContaining(cause)));
      expect(causes[0]).not.toMatch(/[\w+/]{20}|(\w+[, ]){3}\d+[, ]\d|\uFFFD/);
    }),
  );
});

describe('a route inside a router', () => {
  const CLAIMS = [{}, {}];
  const WRITES_FOR_ROUTER = [{ concurrency: 'race' }, {}];
  function nested(
    op,
    routerOptions,
    routeOptions,
    { respond = created, toRoute = (request) => request } = {},
  ) {
    const route = wrap((_, ctx) => respond(++op.runs, ctx), { client, ...routeOptions });
    const router = wrap((request, ctx) => route(toRoute(request), ctx), { client, ...routerOptions });
    return () => router(event(op.key), context());
  }
  const ownKey = (op) => ({ toRoute: () => event(`own-${op.key}`) });

  test.each([
    ['the same key', (request) => request],
    ['a key of its own', () => event(randomUUID())],
    ['no key', () => event(undefined, { body: 'made up' })],
    ['no key, and only reads', () => event(undefined, { method: 'GET' })],
  ])('cannot be the only one with the option, if it has %s', async (_, toRoute) => {
    const op = operation();
    await expect(nested(op, {}, { encryptWith: KEY }, { toRoute })()).rejects.toThrow(
      'an inner wrap has "encryptWith"',
    );
    expect([op.runs, await op.item()]).toEqual([0, undefined]);
  });

  describe.each([
    ['the router', CLAIMS],
    ['the route', WRITES_FOR_ROUTER],
  ])('when %s writes their record', (_, [outer, inner]) => {
    test.each(['leaves the option out', 'has the same function'])(
      'and the route %s, all is encrypted',
      async (how) => {
        const op = operation();
        let calls = 0;
        const encryptWith = () => ++calls && KEY;
        const respond = async (run, ctx) =>
          commit(ctx, [effect(op, run)], await step(ctx, 'a', () => created(run)));
        const send = nested(
          op,
          { ...outer, encryptWith },
          { ...inner, ...(how.includes('same') && { encryptWith }) },
          { respond },
        );
        const first = await send();
        expect([calls, await formatOf(op), (await getItem(stepPkOf(op.pk, 'a'))).formatVersion.N]).toEqual([
          1,
          '3',
          '3',
        ]);
        expect(await send()).toEqual(replayOf(first));
        expect(logged(op.key)).toEqual([]);
      },
    );

    test('the route may repeat a fixed list', async () => {
      const op = operation();
      await nested(
        op,
        { ...outer, encryptWith: [KEY, OTHER_KEY] },
        { ...inner, encryptWith: [BASE64, OTHER_KEY] },
      )();
      expect(await formatOf(op)).toBe('3');
    });

    test.each([
      [KEY, OTHER_KEY],
      [KEY, ['none', KEY]],
      [KEY, [KEY, OTHER_KEY]],
      [() => KEY, () => KEY],
    ])('the route cannot have other keys, case %#', async (one, other) => {
      const op = operation();
      const send = nested(op, { ...outer, encryptWith: one }, { ...inner, encryptWith: other });
      await expect(send()).rejects.toThrow('another "encryptWith"');
      expect(op.runs).toBe(0);
    });
  });

  test("does not cache a record that it wrote with its router's key", async () => {
    const op = operation();
    const route = wrap(() => created(1), { client });
    await wrap(route, { client, concurrency: 'race', encryptWith: KEY })(event(op.key), context());
    expect(refusalOf(await route(event(op.key), context()))).toEqual(UNAVAILABLE);
  });

  test('with a record of its own inherits nothing, and is warned about once', async () => {
    const route = wrap(() => created(1), { client });
    const router = wrap(({ body }, ctx) => route(event(body), ctx), { client, encryptWith: KEY });
    const prefix = randomUUID();
    for (const body of [`${prefix}1`, `${prefix}2`]) await router(event(randomUUID(), { body }), context());
    expect((await getItem(`acme#${prefix}1`)).json).toBeDefined();
    expect(logged(prefix)).toEqual([
      expect.stringContaining("stored in plain, although its caller's is encrypted"),
    ]);
  });

  test('with a record of its own may have a key of its own', async () => {
    const op = operation();
    const first = await nested(op, { encryptWith: KEY }, { encryptWith: OTHER_KEY }, ownKey(op))();
    const alone = wrap(created, { client, encryptWith: OTHER_KEY });
    expect(await alone(event(`own-${op.key}`), context())).toEqual(replayOf(first));
    expect(logged(op.key)).toEqual([]);
  });
});

test.each([
  [{ encryptWith: KEY }, {}, '1', ['This result is stored in plain']],
  [{}, { encryptWith: KEY }, '3', ['This result is encrypted']],
  [{ encryptWith: KEY }, { encryptWith: OTHER_KEY }, '3', []],
  [{ encryptWith: ['none', KEY] }, {}, '1', []],
])(
  'a once function inherits nothing, and warns once if only one encrypts, case %#',
  async (outer, inner, format, warnings) => {
    const name = randomUUID();
    const job = once(() => 1, { client, name, key: String, ...inner });
    const respond = (_, ctx) =>
      step(ctx, 'a', async (own) => ({ statusCode: 199 + (await job(1, own)) + (await job(2, ctx)) }));
    await operation().instance(respond, outer)();
    expect((await getItem(oncePkOf(name, '1'))).formatVersion.N).toBe(format);
    expect(logged(name)).toEqual(warnings.map((text) => expect.stringContaining(text)));
  },
);
