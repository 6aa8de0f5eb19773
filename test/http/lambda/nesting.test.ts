import { describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import { commit, downstreamKey, idempotency, step, wrap } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { committing, effectsOf } from '../../support/effects.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  client,
  created,
  FORMS,
  getItem,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
} from '../../support/harness.ts';
import { succeed } from '../../support/run.ts';

captureLogs();

const reject = { concurrency: 'reject' };
const pairs = FORMS.flatMap(([outerName, outer]) =>
  FORMS.map(([innerName, inner]) => [innerName, outerName, inner, outer]),
);

describe.each(pairs)('%s inside %s', (_inner, _outer, inner, outer) => {
  const nested = (innerOptions, route = (next) => next) =>
    operation((handler, options) => outer(route(inner(handler, { ...reject, ...innerOptions })), options));

  test.each([
    ['as they are', (next) => next],
    [
      'as copies, the body parsed',
      (next) => async (sent, own) => next({ ...sent, body: await JSON.parse(sent.body) }, { ...own }),
    ],
    ['with no context', (next) => (sent) => next({ ...sent }, {})],
  ])(
    'runs once and commits under the outer claim, when a router passes the arguments %s',
    async (_, route) => {
      const op = nested({}, route);
      const first = await op.instance(committing(op))();
      expect([first.statusCode, await op.instance()()]).toEqual([201, replayOf(first)]);
      expect([op.runs, await effectsOf(op), op.kinds()]).toEqual([1, ['1'], ['ran', 'replayed']]);
    },
  );

  test.each([{ atMostOnce: true }, { storeAs: (response) => response }])(
    'throws before anything runs if only the inner one has %j',
    async (option) => {
      const op = nested(option);
      await expect(op.instance()()).rejects.toThrow(`an inner wrap has "${Object.keys(option)}"`);
      expect(op.runs).toBe(0);
      expect((await op.instance(created, option)()).statusCode).toBe(201);
    },
  );

  test('two calls that merely share an event and a context are duplicates', async () => {
    const op = nested();
    const args = [event(op.key), context()];
    const { promise, resolve } = Promise.withResolvers();
    const calls = [1, 2].map(() => op.instance(() => promise, reject).handler(...args));
    expect(refusalOf(await Promise.race(calls))).toEqual(IN_PROGRESS);
    expect(refusalOf(await op.instance(created, reject).handler(...args))).toEqual(IN_PROGRESS);
    resolve(created(1));
    await Promise.all(calls);
    expect(op.runs).toBe(1);
  });

  test('an inner one that claims keeps its claim inside one that does not', async () => {
    const op = nested();
    const first = await op.instance(created, { concurrency: 'optimistic' })();
    const repeat = await op.instance(created, { concurrency: 'optimistic' })();
    expect([repeat.body, op.runs]).toEqual([first.body, 1]);
    const hiding = nested().instance(created, { concurrency: 'race', storeAs: () => 'hidden' });
    await expect(hiding()).rejects.toThrow('an outer wrap has "storeAs"');
  });

  const withToken = (run) => ({ ...created(run), token: 'secret' });
  const hide = (name) => (response) => ({ ...response, [name]: undefined });
  const perUser = { org: ({ user }) => `acme:${user}` };
  const ownKey = { key: () => operation().key };

  test.each([
    ['an org for each user', perUser, 'another org'],
    ['that, and a key of its own', { ...perUser, ...ownKey }, 'another org'],
    ['that, and methods that leave this one out', { ...perUser, methods: ['PUT'] }, 'another org'],
    ['storeAs and a key of its own', { storeAs: hide('token'), ...ownKey }, '"storeAs"'],
    ['storeAs and a fixed org', { storeAs: hide('token'), org: 'tokens' }, '"storeAs"'],
    ['storeAs and a header that was not sent', { storeAs: hide('token'), header: 'X-Key' }, '"storeAs"'],
  ])('a route with %s is an error, so the router never stores its token', async (_, options, message) => {
    for (const concurrency of ['wait', 'race', 'optimistic']) {
      const op = nested(options);
      await expect(op.instance(withToken, { concurrency })({ user: 'ann' })).rejects.toThrow(message);
      expect([op.runs, await op.item()]).toEqual([0, undefined]);
    }
  });

  test.each(['wait', 'race'])("a route's storeAs and a %s router's both apply", async (concurrency) => {
    const op = nested({ storeAs: hide('token') });
    const first = await op.instance(withToken, { storeAs: hide('body'), concurrency })();
    expect([first.token, await op.instance()()]).toEqual([
      'secret',
      replayOf({ statusCode: 201, headers: first.headers }),
    ]);
  });

  test.each([
    ['PUT', { methods: ['PUT'] }, { method: 'PUT' }],
    ['PUT with no claim', { methods: ['PUT'], concurrency: 'race' }, { method: 'PUT' }],
    ['another header', { header: 'X-Key' }, { headers: { 'Idempotency-Key': undefined } }],
  ])('a route that would see no key uses that of a router that protects %s', async (_, options, request) => {
    const op = nested({}, (next) => (sent, own) => next({ ...sent }, own));
    let emails = 0;
    const route = async (run, own) => {
      await step(own, 'email', () => ++emails);
      return run === 1 ? { statusCode: 500 } : committing(op)(run, own);
    };
    const send = () =>
      op.instance(route, options)({ ...request, headers: { ...request.headers, 'X-Key': op.key } });
    const [, second, third] = [await send(), await send(), await send()];
    expect([emails, await effectsOf(op), third]).toEqual([1, ['2'], replayOf(second)]);
  });

  test('a request that the handler makes up, with no key, stays apart from it', async () => {
    const op = nested({}, (next) => async (_sent, own) => {
      for (const method of ['POST', 'GET']) await next(event(undefined, { method }), own);
      return created(0);
    });
    const first = await op.instance(committing(op))();
    expect([await effectsOf(op), await op.instance()()]).toEqual([['1', '2'], replayOf(first)]);
  });

  test.each([
    ['a key function', { key: () => operation().key }, () => event(undefined)],
    ['another header', { header: 'X-Key' }, (sent) => sent],
  ])('so does one for each item of a batch, under a router with %s', async (_, options, base) => {
    const op = nested({}, (next) => async (sent, own) => {
      for (const body of ['a', 'b']) await next({ ...base(sent), body }, own);
      return created(0);
    });
    const { handler } = op.instance(committing(op), options);
    await handler(event(undefined, { headers: { 'X-Key': op.key } }), context());
    expect(await effectsOf(op)).toEqual(['1', '2']);
  });

  test.each([
    [
      'binds the deadline',
      (sent, own) => [
        { ...sent },
        { ...own, getRemainingTimeInMillis: own.getRemainingTimeInMillis.bind(own) },
      ],
    ],
    ['overrides the method', (sent, own) => [{ ...event('k', { method: 'PUT' }), user: sent.user }, own]],
    ['drops the key', (sent, own) => [{ ...sent, headers: {} }, own]],
  ])("nor does a router that %s store another user's token", async (_, edit) => {
    const op = nested(perUser, (next) => (sent, own) => next(...edit(sent, own)));
    await expect(op.instance(withToken)({ user: 'ann' })).rejects.toThrow('another org');
    expect(op.runs).toBe(0);
  });

  describe.each(['race', 'optimistic'])('when the router is %s', (concurrency) => {
    const stripping = (next) => (sent, own) =>
      next({ ...sent, rawPath: sent.rawPath.replace('/v1', '') }, own);

    test.each([
      ['as it is', undefined, created],
      ['without its prefix', stripping, created],
      ['without its prefix, and commits', stripping, (run, own) => commit(own, [], created(run))],
    ])(
      'a route that gets the path %s gives its own answer, and the retry the replay',
      async (_, router, route) => {
        const op = nested({}, router);
        const send = (request) => op.instance(route, { concurrency })({ path: '/v1/refunds', ...request });
        const first = await send();
        expect([first.headers, await send()]).toEqual([{ 'X-Run': '1' }, replayOf(first)]);
        expect([refusalOf(await send({ body: 'other' })), op.runs]).toEqual([REUSED, 1]);
        expect(op.kinds()).toEqual(['ran', 'replayed', 'refused']);
      },
    );

    test('its commit is an error before a route that claims, and after it', async () => {
      const commitOwn = (own) => commit(own, [], created(0));
      for (const router of [
        (next) => (sent, own) => commitOwn(own).then(() => next(sent, own)),
        (next) => (sent, own) => next(sent, { ...own }).then(() => commitOwn(own)),
      ])
        await expect(nested({}, router).instance(created, { concurrency })()).rejects.toThrow(
          'cannot commit around',
        );
    });

    test("a second call of the route is not given the first one's response", async () => {
      let second;
      const op = nested({}, (next) => async (sent, own) => {
        const first = await next(sent, own);
        second = await next({ ...sent, body: 'other' }, own);
        return first;
      });
      await op.instance(created, { concurrency })();
      expect(refusalOf(second)).toEqual(REUSED);
    });
  });
});

test.each([{ tableName: 'other-table' }, { org: 'other' }])(
  'with %j the inner one keeps its own record',
  async (options) => {
    await createTable(client, 'other-table', { partitionKey: 'pk' });
    const op = operation();
    const inner = op.instance((run, own) => commit(own, [], created(run)), options);
    const first = await wrap(inner.handler)(event(op.key), context());
    expect([op.kinds(), await op.state()]).toEqual([['ran'], 'finished']);
    expect(await op.instance(created, options)()).toEqual(replayOf(first));
  },
);

test('a call with its own event and deadline, or after the outer one has ended, is a duplicate', async () => {
  const op = operation();
  const { promise, resolve } = Promise.withResolvers();
  let late;
  const first = await op.instance(async (run, own, sent) => {
    expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
    late = promise.then(() => op.instance().handler(sent, own));
    return created(run);
  })();
  resolve();
  expect([await late, op.runs]).toEqual([replayOf(first), 1]);
});

test("so is a process's second request, where call chains are followed as they were before Node 24", async () => {
  const program = `
    import middy from '@middy/core';
    import { idempotency } from './lambda/wrap.ts';
    import { context, event } from './test/support/events.ts';
    let runs = 0;
    const handler = middy(() => ++runs > 1 || new Promise(() => {})).use(idempotency({ waitMs: 0 }));
    const args = [event('${operation().key}'), context()];
    handler(...args);
    while (runs === 0) await new Promise((resolve) => setTimeout(resolve, 10));
    console.log((await handler(...args)).statusCode, runs);
    process.exit();`;
  expect(
    await succeed(process.execPath, ['--no-async-context-frame', '--input-type=module', '-e', program]),
  ).toBe('429 1\n');
});

test("a route that Middy gave up on keeps its router's claim, whatever response is made of the timeout", async () => {
  const op = operation();
  const route = middy(() => new Promise(() => {}), { timeoutEarlyInMillis: 29_500 })
    .use(idempotency())
    .onError(
      (request) => void Object.assign(request, { error: new Error('late'), response: { statusCode: 504 } }),
    );
  expect((await op.instance((_run, own, sent) => route(sent, own))()).statusCode).toBe(504);
  expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
});

test('a router with no claim gets its key back from a route that has failed, and can store an answer of its own', async () => {
  const op = operation((handler, options) => {
    const failing = wrap(() => ({ statusCode: 500 }), { client });
    return wrap((sent, own) => failing(sent, own).then(() => handler(sent, own)), {
      ...options,
      concurrency: 'race',
    });
  });
  const first = await op.instance()();
  expect([await op.instance()(), op.kinds()]).toEqual([replayOf(first), ['ran', 'replayed']]);
});

test.each([
  ['pauses its router, so that another body cannot keep the retry out', true, [502, 409, 201]],
  ['leaves its router free if it is freed itself', false, [502, 201, 409]],
])('a route with a record of its own %s', async (_, callsOut, statuses) => {
  const op = operation((handler, options) => wrap(wrap(handler, { client, org: 'payments' }), options));
  const send = op.instance((run, own) => {
    if (callsOut) downstreamKey(own, 'charge');
    return run === 1 ? { statusCode: 502 } : created(run);
  });
  const responses = [await send(), await send({ body: 'another' }), await send()];
  expect(responses.map(({ statusCode }) => statusCode)).toEqual(statuses);
});

test('a route with a key of its own is paused alone, and leaves its router free', async () => {
  const op = operation((handler, options) =>
    wrap(wrap(handler, { client, key: () => `own ${op.key}` }), options),
  );
  await op.instance((_run, own) => ({ statusCode: 502, body: downstreamKey(own, 'charge') }))();
  expect([(await getItem(`acme#own ${op.key}`)).paused, await op.state()]).toEqual([
    { BOOL: true },
    undefined,
  ]);
});
