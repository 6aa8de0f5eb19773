import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from '@jest/globals';
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, downstreamKey, IdempotencyError, step } from '../../lambda/wrap.ts';
import { effect, effectsOf } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  age,
  captureLogs,
  created,
  deleteItem,
  FORMS,
  GONE,
  getItem,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
  until,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

const logs = captureLogs();
const atMostOnce = { atMostOnce: true };
const failed = () => ({ statusCode: 500 });
const fail = () => Promise.reject(new Error('the step failed'));
const never = () => new Promise(() => {});

/** One attempt that runs `work` and then fails, so that the next can follow. Gives what `work` gave or threw. */
async function attempt(op, work, options, request) {
  let result;
  await op.instance(async (_run, own) => {
    result = await work(own).catch((error) => error);
    return failed();
  }, options)(request);
  return result;
}

/** Leaves the step claimed by an attempt that goes no further until `resume`, and whose own lease has ended. */
async function stallIn(op, label, { finish = () => 'stale', options } = {}) {
  const [started, resumed] = [Promise.withResolvers(), Promise.withResolvers()];
  const run = (ctx) => started.resolve() ?? resumed.promise.then(() => finish(ctx));
  const result = attempt(op, (own) => step(own, label, run, options), { waitMs: 0 });
  await started.promise;
  await op.endLease();
  return { resume: () => resumed.resolve() ?? result, endLease: () => age(stepPkOf(op.pk, label), 40_000) };
}

describe.each(FORMS)('through %s', (_, protect) => {
  test('a retry resumes after the finished steps, with two calls for a step and one for a finished one', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const ran = [];
      const checkout = async (run, own) => {
        const charge = await step(own, 'charge', () => ran.push('charge') && run);
        const email = await step(own, 'email', () => ran.push('email') && (run === 1 ? fail() : run));
        return { statusCode: 201, body: `${charge} ${email}` };
      };
      const send = () => op.instance(checkout, { client: proxy.client })();
      await expect(send()).rejects.toThrow('the step failed');
      expect(proxy.steps().join(' ')).toBe('claim claim record claim release pause');
      proxy.calls.length = 0;
      expect((await send()).body).toBe('1 2');
      expect(proxy.steps().join(' ')).toBe('claim takeover claim claim record record');
      expect([ran, op.kinds()]).toEqual([
        ['charge', 'email', 'email'],
        ['freed', 'ran'],
      ]);
    }));

  test('a step that nobody awaits is waited for, with a key or without, and none starts afterwards', async () => {
    for (const key of [operation().key, undefined]) {
      const order = [];
      let late;
      const { handler } = operation(protect).instance((run, own) => {
        step(own, 'slow', () => sleep(50).then(() => order.push('step')));
        step(own, 'slow', fail); // A mistake that nobody awaits must not end the process.
        step(own, 'failing', () => sleep(10).then(fail));
        late = () => step(own, 'late', () => order.push('late'));
        return created(run);
      });
      order.push((await handler(event(key), context())).statusCode);
      await expect(late()).rejects.toThrow('its parent has ended');
      expect(order).toEqual(['step', 201]);
    }
    expect(logs('["failing"]')).toContainEqual(expect.stringContaining('the step failed'));
  });
});

describe('the value', () => {
  test.each([
    [undefined, undefined],
    [null, null],
    [0, 0],
    [{ at: new Date(0), gone: undefined }, { at: '1970-01-01T00:00:00.000Z' }],
  ])('%j is %j on the first run, on a retry, and with no key', async (value, kept) => {
    const op = operation();
    const work = (own) => step(own, 'a', () => value);
    const unkeyed = op.instance((_run, own) => work(own)).handler(event(undefined), context());
    expect([await attempt(op, work), await attempt(op, work), await unkeyed]).toEqual([kept, kept, kept]);
  });

  test.each([
    ['a Response', new Response('a')],
    ['a function', fail],
    ['too large', { text: 'é'.repeat(3_200_000) }],
  ])("that is %s reaches the first run as it is, and a retry's step throws", async (_, value) => {
    const op = operation();
    expect((await attempt(op, (own) => step(own, 'a', () => value))) === value).toBe(true);
    expect(refusalOf(await op.instance((_run, own) => step(own, 'a', fail))())).toEqual(GONE);
  });

  test('is the committed one, whatever the function returns, and storeAs never sees it', async () => {
    const op = operation();
    const storeAs = () => 'hidden';
    const work = (own) =>
      step(own, 'order', (ctx) =>
        commit(ctx, [effect(op, op.runs)], { at: new Date(0) }).then(() => 'other'),
      );
    const kept = { at: '1970-01-01T00:00:00.000Z' };
    expect([await attempt(op, work, { storeAs }), await attempt(op, work, { storeAs })]).toEqual([
      kept,
      kept,
    ]);
    expect(await effectsOf(op)).toEqual(['1']);
  });

  test.each([
    ['returns', () => () => 'stale'],
    ['commits', (op) => (ctx) => commit(ctx, [effect(op, 'stale')], 'stale')],
  ])("of a step that was taken over and then %s is its successor's", async (_, then) => {
    const op = operation();
    const stale = await stallIn(op, 'a', { finish: then(op) });
    await stale.endLease();
    expect(await attempt(op, (own) => step(own, 'a', () => 'successor'))).toBe('successor');
    expect([await stale.resume(), await effectsOf(op)]).toEqual(['successor', []]);
  });

  test.each([
    [{}, { code: UNAVAILABLE[1] }],
    [atMostOnce, 'the only one'],
  ])('is withheld if it was not recorded and another could follow (%j)', (options, expected) =>
    withProxy(async (proxy) => {
      proxy.fail('record', () => errorReply(400, 'AccessDeniedException'));
      const work = (own) => step(own, 'a', () => 'the only one', options).catch(({ code }) => ({ code }));
      expect(await attempt(operation(), work, { client: proxy.client })).toEqual(expected);
    }),
  );
});

describe('a refusal', () => {
  const catching = (then) => async (_run, own) => {
    const error = await step(own, 'a', () => 'ran again').catch((caught) => caught);
    expect(error).toBeInstanceOf(IdempotencyError);
    return then(own);
  };
  /** A key that an operator has forgotten, leaving its step. */
  async function forgottenWithStep() {
    const op = operation();
    await attempt(op, (own) => step(own, 'a', () => 1));
    await deleteItem(op.pk);
    return op;
  }
  const unknownStep = (op) => attempt(op, (own) => step(own, 'a', fail, atMostOnce));

  test("with a 409, 429 or 503 is the caller's answer whatever the handler says, and is not stored", () =>
    withProxy(async (proxy) => {
      const reused = await forgottenWithStep();
      expect(refusalOf(await reused.instance(catching(() => created(0)))({ body: 'other' }))).toEqual(REUSED);

      const running = operation();
      await stallIn(running, 'a');
      expect(
        refusalOf(
          await running.instance(
            catching(() => created(0)),
            { waitMs: 0 },
          )(),
        ),
      ).toEqual(IN_PROGRESS);

      const down = operation();
      proxy.fail('claim', (call) => call.deliver());
      proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
      expect(refusalOf(await down.instance(catching(fail), { client: proxy.client })())).toEqual(UNAVAILABLE);
      expect([await reused.state(), await running.state(), await down.state()]).toEqual([
        undefined,
        'paused',
        undefined,
      ]);
    }));

  test('gives way to a request that has committed', async () => {
    const op = operation();
    await stallIn(op, 'a');
    const first = await op.instance(
      catching((own) => commit(own, [], created(0))),
      { waitMs: 0 },
    )();
    expect([first.statusCode, await op.instance()()]).toEqual([201, replayOf(first)]);
  });

  test('with a 410 lets a stored answer stand, turns any other ending into the 410, and is reported', async () => {
    const op = operation();
    await unknownStep(op);
    for (const then of [fail, failed, () => ({ statusCode: 429 })])
      expect(refusalOf(await op.instance(catching(then))())).toEqual(UNKNOWN);
    const first = await op.instance(catching(() => created(0)))();
    expect(op.outcomes.at(-1)).toMatchObject({ kind: 'ran', stepUnknown: true });
    expect(await op.instance()()).toEqual(replayOf(first));
    expect(JSON.parse(logs(op.key).findLast((line) => line.includes('410')))).toMatchObject({
      org: 'acme',
      step: ['a'],
    });
  });

  test("leaves the key unsure under the request's atMostOnce", async () => {
    const op = await forgottenWithStep();
    const send = () =>
      op.instance(
        catching(() => ({ statusCode: 401 })),
        atMostOnce,
      )({ body: 'other' });
    expect([refusalOf(await send()), refusalOf(await send()), op.runs]).toEqual([REUSED, UNKNOWN, 2]);
  });

  test('of a nested step is not stored when the outer one has committed and throws it', () =>
    withProxy(async (proxy) => {
      proxy.fail('claim', (call) => call.deliver(), 2);
      proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
      const outer = (ctx) => commit(ctx, [], 1).then(() => step(ctx, 'inner', fail));
      const respond = (_run, own) => step(own, 'outer', outer).catch(() => ({ statusCode: 400 }));
      expect(refusalOf(await operation().instance(respond, { client: proxy.client })())).toEqual(UNAVAILABLE);
    }));

  test("of a nested step does not count when the outer one gives its successor's value", async () => {
    const op = operation();
    const [started, resumed] = [Promise.withResolvers(), Promise.withResolvers()];
    const outer = async (ctx) => {
      await step(ctx, 'inner', fail, atMostOnce).catch(() => {});
      await step(ctx, 'inner', fail, atMostOnce).catch(started.resolve);
      await resumed.promise;
      return commit(ctx, [], 'stale');
    };
    const stale = op.instance(async (_run, own) => ({
      statusCode: 500,
      body: await step(own, 'a', outer),
    }))();
    await started.promise;
    await Promise.all([op.endLease(), age(stepPkOf(op.pk, 'a'), 40_000)]);
    await attempt(op, (own) => step(own, 'a', () => 'successor'));
    resumed.resolve();
    expect(await stale).toEqual({ statusCode: 500, body: 'successor' });
  });

  test('of a nested step keeps the outer one from storing a fallback', async () => {
    const op = operation();
    const work = (own) =>
      step(own, 'outer', (ctx) => step(ctx, 'inner', () => 'real').catch(() => 'fallback'));
    await withProxy(async (proxy) => {
      proxy.fail('claim', (call) => call.deliver(), 2);
      proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
      expect(await attempt(op, work, { client: proxy.client })).toMatchObject({ code: UNAVAILABLE[1] });
    });
    expect(await attempt(op, work)).toBe('real');
  });
});

test('after a crash a step is taken over, which is reported, unless it is atMostOnce', async () => {
  for (const [options, expected] of [
    [undefined, 'again'],
    [atMostOnce, UNKNOWN[1]],
  ]) {
    const op = operation();
    await (await stallIn(op, 'a', { options })).endLease();
    await op.age(2 * 86_400_000); // So that only the step is taken over.
    const result = await attempt(op, (own) => step(own, 'a', () => 'again', options));
    expect([result.code ?? result, op.outcomes[0].tookOver]).toEqual([expected, !options]);
  }
});

test('steps run in parallel and nest, and each place has its own record and downstreamKey', async () => {
  const op = operation();
  let running = 0;
  const leaf = async (ctx) => {
    running++;
    await until(() => running >= 3);
    return downstreamKey(ctx, 'pay');
  };
  const work = (own) =>
    Promise.all([
      downstreamKey(own, 'pay'),
      step(own, 'a', leaf),
      step(own, 'b', (ctx) => step(ctx, 'a', leaf)),
      step(own, 'b/a', leaf),
    ]);
  const keys = await attempt(op, work);
  expect([new Set(keys).size, await attempt(op, work), running]).toEqual([4, keys, 3]);
});

test("a step shares its claim's lease and end, and its pk and downstreamKey are the same in every release", async () => {
  const { handler } = operation().instance((_run, own) =>
    step(own, 'a', async (ctx) => {
      const times = ({ expiresAt, graceSeconds, leaseEndsAtMs, fingerprint }) => [
        expiresAt.N - (graceSeconds?.N ?? 0),
        leaseEndsAtMs,
        fingerprint,
      ];
      expect(times(await getItem('step:T0yyatDYesOutWPd4zT6jOco-0dD-89v7LVV5bhGex4'))).toEqual(
        times(await getItem('acme#pinned-step')),
      );
      return downstreamKey(ctx, 'pay');
    }),
  );
  expect(await handler(event('pinned-step'), context())).toBe('NbmRkTb4F4P8QOl0mUCTXIJtYEGnS2L_5KOyHzE7ODo');
});

test('one label twice throws, unless the first threw', async () => {
  const results = await attempt(operation(), async (own) => {
    const run = (work) => step(own, 'a', work).catch((error) => error.message);
    return [await run(fail), ...(await Promise.all([run(() => 1), run(() => 2)])), await run(() => 3)];
  });
  const twice = expect.stringContaining('already started');
  expect(results).toEqual(['the step failed', 1, twice, twice]);
});

test('with no key it makes no call', () =>
  withProxy(async (proxy) => {
    const { handler } = operation().instance((run, own) => step(own, 'a', () => run), {
      client: proxy.client,
    });
    expect([await handler(event(undefined)), await handler(event(undefined)), proxy.calls]).toEqual([
      1,
      2,
      [],
    ]);
  }));

test('a step that outlasts the deadline keeps the claim, and none starts once the lease has passed', async () => {
  const op = operation();
  await op.instance((_run, own) => void step(own, 'a', never).catch(() => {}) ?? failed())(
    {},
    { getRemainingTimeInMillis: () => 1100 },
  );
  expect([op.kinds(), await op.state()]).toEqual([['unrecorded'], 'running']);

  let ran = false;
  const late = (_run, own) => sleep(2100).then(() => step(own, 'a', () => (ran = true)));
  expect([refusalOf(await operation().instance(late)({}, context(0))), ran]).toEqual([UNAVAILABLE, false]);
});

test('a step whose claim arrives after its parent stopped waiting does not start, and is freed', () =>
  withProxy(async (proxy) => {
    const op = operation();
    let [started, remainingMs] = [undefined, 30_000];
    const answered = Promise.withResolvers();
    proxy.fail('claim', (call) => call.deliver());
    proxy.fail('claim', (call) => answered.promise.then(call.deliver));
    await op.instance(
      (run, own) => {
        started = step(own, 'a', fail, atMostOnce);
        remainingMs = 100;
        return created(run);
      },
      { client: proxy.client },
    )({}, { getRemainingTimeInMillis: () => remainingMs });
    remainingMs = 30_000;
    answered.resolve();
    await expect(started).rejects.toThrow('did not start');
    expect(await getItem(stepPkOf(op.pk, 'a'))).toBeUndefined();
  }));

test.each([
  ['needs a claim', { concurrency: 'race' }, ['a', created]],
  ['needs a claim', { concurrency: 'optimistic' }, ['a', created]],
  ['a label and a function', {}, ['', created]],
  ['a label and a function', {}, ['a', 'not a function']],
  ['no option "atMostOne"', {}, ['a', created, { atMostOne: true }]],
])('a mistake throws: %s', async (message, options, args) => {
  expect((await attempt(operation(), (own) => step(own, ...args), options)).message).toContain(message);
});
