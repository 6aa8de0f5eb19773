// What `inspect` and `forget` do with the steps of a key.
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { stepPkOf } from '../../../lambda/idempotency/store/keys.ts';
import { once, step } from '../../../lambda/wrap.ts';
import { command, commandVia, inPieces, piecePksOf } from '../../support/command.ts';
import { context } from '../../support/events.ts';
import {
  age,
  captureLogs,
  client,
  created,
  DAY_MS,
  getItem,
  IN_PROGRESS,
  operation,
  refusalOf,
  replayOf,
  UNKNOWN,
  until,
} from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

captureLogs();

const fail = () => Promise.reject(Object.assign(new Error('card 4242 declined'), { code: 'declined' }));
const never = () => new Promise(() => {});
const refused = (cause) => ({ status: 1, stderr: expect.stringMatching(cause) });
const done = (text) => ({ status: 0, stderr: '', stdout: expect.stringMatching(text) });

const inspect = (op, ...flags) => command(['inspect', op.key, '--org', 'acme', ...flags]);
const reportOf = async (op, ...flags) => JSON.parse((await inspect(op, '--json', ...flags)).stdout);
const forgetArgs = (op, ...flags) => ['forget', op.key, '--org', 'acme', '--yes', ...flags];
const forget = (op, ...flags) => command(forgetArgs(op, ...flags));
const statesOf = ({ steps }) => steps.map(({ labels, state }) => `${labels.join('/')} ${state}`);

/** An operation with the steps charge, order and order/email. `ran` names each run of a step's function. */
function checkout() {
  const op = operation();
  const ran = [];
  const steps = async (own) => {
    await step(own, 'charge', () => ran.push('charge'));
    await step(own, 'order', async (inner) => {
      await step(inner, 'email', () => ran.push('email'));
      return ran.push('order');
    });
  };
  const instance = (end = created, options = {}) =>
    op.instance((run, own) => steps(own).then(() => end(run)), options);
  return Object.assign(op, {
    ran,
    send: (...args) => instance(...args)(),
    pause: () => instance(() => ({ statusCode: 500 }))(),
    /** Starts an attempt that gets through its steps, and never ends. */
    hang: () => new Promise((resolve) => instance(() => resolve() ?? never())({}, context(600_000))),
  });
}
const ALL = ['charge', 'email', 'order'];
const FINISHED = ['charge finished', 'order finished', 'order/email finished'];

describe('inspect', () => {
  test('says that a key is paused, and lists its steps without a scan', () =>
    withProxy(async (proxy) => {
      const op = checkout();
      await op.pause();
      expect(await reportOf(op)).toEqual({
        state: 'paused',
        key: op.key,
        lastAttemptAt: expect.any(String),
        requestId: 'gateway-id',
        org: 'acme',
        expiresAt: expect.any(String),
        steps: [['charge'], ['order'], ['order', 'email']].map((labels) => ({ labels, state: 'finished' })),
      });
      const { stdout } = await commandVia(proxy, ['inspect', op.key, '--org', 'acme']);
      expect(stdout).toMatch(/state +paused.*steps +\["charge"\] finished\n.*"email"\] finished\n$/s);
      expect(proxy.calls.map(({ action }) => action)).toEqual(Array(4).fill('GetItem'));
      expect(statesOf(await reportOf(op, '--step', 'order'))).toEqual(['order/email finished']);
    }));

  test('says that the list may be short until the attempt ends, and after a crash', async () => {
    const op = checkout();
    await op.hang();
    expect((await inspect(op)).stdout).toMatch(/running.*steps +There may be steps that are not listed/s);
    await op.age(700_000);
    expect(await reportOf(op)).toMatchObject({ state: 'abandoned', steps: [], stepsMayBeShort: true });
    expect((await inspect(op)).stdout).toMatch(/abandoned.*steps +There may be steps that are not listed/s);
    await op.send();
    expect(await reportOf(op)).toMatchObject({ state: 'finished', stepsMayBeShort: true });
  });

  test('trusts the list of an unknown key only if its owner ended', async () => {
    const [ended, crashed] = [checkout(), operation()];
    await ended.send(() => ({ statusCode: 500 }), { atMostOnce: true });
    await crashed.paused(created, { atMostOnce: true }).then(crashed.endLease);
    const [whole, short] = await Promise.all([reportOf(ended), reportOf(crashed)]);
    expect([whole.state, statesOf(whole), whole.stepsMayBeShort]).toEqual(['unknown', FINISHED, undefined]);
    expect(short).toMatchObject({ state: 'unknown', stepsMayBeShort: true });
  });

  test('says that the list is short past its limit', async () => {
    const op = operation();
    const labels = ['a', 'b', 'c'].map((letter) => letter.repeat(2500));
    await op.instance((run, own) =>
      Promise.all(labels.map((label) => step(own, label, () => 1))).then(() => created(run)),
    )();
    const { steps, stepsMayBeShort } = await reportOf(op);
    expect([steps.length, stepsMayBeShort]).toEqual([2, true]);
    expect(await forget(op, '--with-steps')).toMatchObject(done(/The list may be short/));
  });

  test('shows a step as free once its operation has ended, unless an attempt is still using it', async () => {
    const op = checkout();
    await op.pause();
    const { expiresAt } = await reportOf(op);
    expect(await reportOf(op, '--step', 'charge')).toMatchObject({ state: 'finished', expiresAt });

    // The operation has 100 seconds left when this attempt begins, and its lease has 600.
    const ageBoth = (ms) => Promise.all([op.age(ms), age(stepPkOf(op.pk, 'charge'), ms)]);
    await ageBoth(DAY_MS - 100_000);
    await op.hang();
    await ageBoth(200_000);
    expect((await reportOf(op, '--step', 'charge')).state).toBe('finished');
    await ageBoth(500_000);
    const report = await reportOf(op, '--step', 'charge', '--response');
    expect([report.state, report.response]).toEqual(['free', undefined]);
    expect(Number((await getItem(stepPkOf(op.pk, 'charge'))).expiresAt.N)).toBeGreaterThan(Date.now() / 1000);
  });

  test('never shows a kept failure as a success, and gives its text only with --response', async () => {
    const op = operation();
    await op.instance((run, own) =>
      step(own, 'card', fail, { shouldRetry: false }).catch(() => created(run)),
    )();
    const failure = { name: 'Error', message: 'card 4242 declined', code: 'declined' };
    expect((await reportOf(op, '--response')).steps).toEqual([
      { labels: ['card'], state: 'finished', failed: true },
    ]);
    expect((await inspect(op)).stdout).toContain('["card"] FAILED');

    const quiet = await reportOf(op, '--step', 'card');
    expect([quiet.failed, quiet.failure]).toEqual([true, undefined]);
    expect(await reportOf(op, '--step', 'card', '--response')).toEqual({ ...quiet, failure });
    const { stdout } = await inspect(op, '--step', 'card');
    expect(stdout).toMatch(/state +FAILED/);
    expect(stdout).not.toMatch(/state +finished|declined/);
    expect((await inspect(op, '--step', 'card', '--response')).stdout).toMatch(/\nfailure +{.*declined/);

    await once(fail, { name: 'pay', key: () => op.key, shouldRetry: false, client })().catch(() => {});
    expect((await command(['inspect', op.key, '--name', 'pay'])).stdout).toMatch(/state +FAILED/);
  });

  test('shows a Set, a Map, a BigInt and bytes, and does not take a value for a failure', async () => {
    const op = operation();
    const value = {
      failure: [new Set(['a']), new Map([[1n, Buffer.from('hi')]]), new Uint8Array([255]).buffer],
    };
    await op.instance((run, own) => step(own, 'read', () => value).then(() => created(run)))();
    const response = {
      failure: [{ $Set: ['a'] }, { $Map: [[{ $BigInt: '1' }, { $base64: 'aGk=' }]] }, { $base64: '/w==' }],
    };
    const quiet = await reportOf(op, '--step', 'read');
    expect([quiet.stored, quiet.failed, quiet.response]).toEqual(['whole', undefined, undefined]);
    expect(await reportOf(op, '--step', 'read', '--response')).toEqual({ ...quiet, response });
    expect((await inspect(op, '--step', 'read', '--response')).stdout).toContain(JSON.stringify(response));
  });
});

describe('a key whose retry answered early', () => {
  async function answeredEarly() {
    const op = checkout();
    await op.pause();
    await op.instance(() => ({ statusCode: 422 }))();
    return op;
  }

  test('is shown with its unreached steps and its last attempt, until it expires', async () => {
    const op = await answeredEarly();
    expect(await reportOf(op)).toMatchObject({
      state: 'finished',
      statusCode: 422,
      requestId: 'gateway-id',
      unreachedSteps: [['charge'], ['order'], ['order', 'email']],
    });
    expect((await inspect(op)).stdout).toMatch(
      /finished \(a retry answered without .*\nunreached +\["charge"\]\n/s,
    );
    await op.age(2 * DAY_MS);
    expect((await reportOf(op)).unreachedSteps).toBeUndefined();
  });

  test('is forgotten with a warning, and its steps do not run again', async () => {
    const op = await answeredEarly();
    expect(await forget(op)).toMatchObject(done(/may be half done, and list will no longer.*\nForgotten/));
    expect([(await op.send()).statusCode, op.ran]).toEqual([201, ALL]);
  });

  test('keeps its mark while forget --with-steps bars a step inside it, and until it is deleted', () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op
        .instance((_, own) => step(own, 'outer', (outer) => step(outer, 'inner', () => 1).then(fail)))()
        .catch(() => {});
      const answer = await op.instance(() => ({ statusCode: 422 }))();
      const record = await op.item();
      proxy.fail('release', () => errorReply(400, 'AccessDeniedException'), Infinity);
      for (const flags of [['--step', 'outer'], []])
        expect(await commandVia(proxy, forgetArgs(op, '--with-steps', ...flags))).toMatchObject(refused(/./));
      const barrier = await getItem(stepPkOf(op.pk, 'outer'));
      expect([barrier.ownerToken.S, barrier.steps]).toEqual([expect.stringMatching(/^forget:/), undefined]);
      expect([await op.item(), await op.instance()()]).toEqual([record, replayOf(answer)]);
      for (const flags of [['--step', 'outer'], []]) await forget(op, '--with-steps', ...flags);
      expect([await op.item(), await getItem(barrier.pk.S)]).toEqual([undefined, undefined]);
    }));
});

describe('a --step that the key does not have', () => {
  const NAMED = /\nthe key has --step charge\n +--step order\n +--step order --step email\n/;

  test.each(['["charge"]', 'email'])('%s gets the steps that it has, as they are typed', async (label) => {
    const op = checkout();
    await op.pause();
    const [inspected, forgotten] = await Promise.all([
      inspect(op, '--step', label),
      forget(op, '--step', label),
    ]);
    expect([inspected, forgotten]).toMatchObject([done(NAMED), done(NAMED)]);
    expect(forgotten.stdout).toContain('the key has no such step');
  });

  test('is told from one that was forgotten, and from one that a crash may have left unlisted', async () => {
    const [op, plain, crashed] = [checkout(), operation(), checkout()];
    await Promise.all([op.pause(), plain.instance()(), crashed.hang()]);
    await forget(op, '--step', 'charge');
    expect((await reportOf(op, '--step', 'charge')).stepsOfKey).toBeUndefined();
    expect((await reportOf(op, '--step', 'chrage')).stepsOfKey).toHaveLength(3);
    expect((await inspect(plain, '--step', 'mail')).stdout).toContain('the key has no steps');
    expect((await inspect(crashed, '--step', 'mail')).stdout).toContain('the key has perhaps steps');
  });
});

describe('forget --step', () => {
  test('makes the step run on a warm instance', async () => {
    const op = operation();
    let charges = 0;
    const warm = op.instance(async (run, own) => {
      const charge = await step(own, 'charge', () => ++charges);
      return { statusCode: run < 3 ? 500 : 201, body: String(charge) };
    });
    expect([(await warm()).body, (await warm()).body]).toEqual(['1', '1']);
    await forget(op, '--step', 'charge');
    expect(statesOf(await reportOf(op))).toEqual(['charge free']);
    expect(await warm()).toMatchObject({ statusCode: 201, body: '2' });
  });

  test('warns that a running attempt may already have the result', async () => {
    const op = checkout();
    await op.hang();
    expect(await forget(op, '--step', 'charge')).toMatchObject(done(/The key is running.*Forgotten/s));
  });

  test('and then forget run just the step whose 410 the handler caught', async () => {
    const op = operation();
    const ran = [];
    const send = () =>
      op.instance(async (_, own) => {
        await step(own, 'charge', () => ran.push('charge'));
        const mail = () => (ran.push('receipt') === 2 ? fail() : 'sent');
        return {
          statusCode: 201,
          body: await step(own, 'receipt', mail, { atMostOnce: true }).catch(({ code }) => code),
        };
      })();
    const first = await send();
    expect(statesOf(await reportOf(op))).toEqual(['charge finished', 'receipt unknown']);
    // With the key alone forgotten, the handler meets the step's 410, catches it and finishes again.
    await forget(op);
    const caught = await send();
    expect([first.body, caught.body, await op.state()]).toEqual(['declined', UNKNOWN[1], 'finished']);

    expect(await forget(op, '--step', 'receipt')).toMatchObject(done(/key is finished: forget the key last/));
    expect(await send()).toEqual(replayOf(caught));
    await forget(op);
    expect([(await send()).body, ran]).toEqual(['sent', ['charge', 'receipt', 'receipt']]);
  });
});

describe('forget --with-steps', () => {
  const STATES = {
    finished: (op) => op.send(),
    paused: (op) => op.pause(),
    unknown: (op) => op.send(() => ({ statusCode: 500 }), { atMostOnce: true }),
    abandoned: (op) =>
      op
        .pause()
        .then(op.hang)
        .then(() => op.age(700_000)),
  };
  const denied = () => errorReply(400, 'AccessDeniedException');

  test.each(Object.keys(STATES))(
    'runs all of a %s key again, and none of it for a retry in the middle',
    (state) =>
      withProxy(async (proxy) => {
        const op = checkout();
        await STATES[state](op);
        const runs = op.runs;
        proxy.fail('release', (call) => op.send(created, { waitMs: 0 }).then(call.deliver), Infinity);
        expect(await commandVia(proxy, forgetArgs(op, '--with-steps'))).toMatchObject(
          done(/steps \(3\) are forgotten/),
        );
        expect([proxy.injected >= 4, op.runs, await op.item()]).toEqual([true, runs, undefined]);
        await op.send();
        expect(op.ran).toEqual([...ALL, ...ALL]);
      }),
  );

  test.each([1, 3])('that fails after %i deletes keeps retries out, and can be run again', (deletes) =>
    withProxy(async (proxy) => {
      const op = checkout();
      await op.pause();
      proxy.fail('release', (call) => call.deliver(), deletes);
      proxy.fail('release', denied);
      expect(await commandVia(proxy, forgetArgs(op, '--with-steps'))).toMatchObject(refused(/DeleteItem/));
      expect(await reportOf(op)).toMatchObject({ state: 'running', forgetting: true, steps: { length: 3 } });
      expect(refusalOf(await op.send(created, { waitMs: 0 }))).toEqual(IN_PROGRESS);
      if (deletes === 1) {
        await op.age(70_000);
        expect(refusalOf(await op.send())).toEqual(UNKNOWN);
      }
      expect((await forget(op, '--with-steps')).status).toBe(0);
      await op.send();
      expect(op.ran).toEqual([...ALL, ...ALL]);
    }),
  );

  test.each([
    [
      'a retry gets in first',
      (op) => (call) => op.pause().then(call.deliver),
      /Nothing was deleted: the key has changed/,
    ],
    ['it may not write', () => denied, /need dynamodb:PutItem.*Nothing was deleted/],
  ])('deletes nothing if %s', (_, faultFor, cause) =>
    withProxy(async (proxy) => {
      const op = checkout();
      await op.pause();
      proxy.fail('takeover', faultFor(op));
      expect(await commandVia(proxy, forgetArgs(op, '--with-steps'))).toMatchObject(refused(cause));
      expect([await op.state(), statesOf(await reportOf(op))]).toEqual(['paused', FINISHED]);
    }),
  );

  test("gets past lost replies, and deletes a step's pieces", () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance((_, own) => step(own, 'large', inPieces).then(() => ({ statusCode: 500 })))();
      const pk = stepPkOf(op.pk, 'large');
      const pks = [op.pk, pk, ...piecePksOf(await getItem(pk))];
      proxy.fail('takeover', 'a lost reply');
      proxy.fail('release', 'a lost reply');
      expect([(await commandVia(proxy, forgetArgs(op, '--with-steps'))).status, proxy.injected]).toEqual([
        0, 2,
      ]);
      expect(await Promise.all(pks.map(getItem))).toEqual(Array(5).fill(undefined));
    }));

  test('refuses while the key or a step is running, and leaves a step that finishes meanwhile', () =>
    withProxy(async (proxy) => {
      const op = checkout();
      await op.hang();
      for (const flags of [[], ['--step', 'order']])
        expect(await forget(op, '--with-steps', ...flags)).toMatchObject(
          refused(/operation is still running/),
        );

      // The step outlives its attempt, and a second attempt, which cannot wait for it, lists it.
      const slow = operation();
      const pk = stepPkOf(slow.pk, 'slow');
      const { promise, resolve } = Promise.withResolvers();
      const work = (_, own) => step(own, 'slow', () => promise).then(never);
      slow.instance(work)({}, context(600_000));
      await until(() => getItem(pk));
      await slow.age(700_000);
      await slow.instance(work, { waitMs: 0 })();
      expect(await forget(slow, '--with-steps')).toMatchObject(refused(/step \["slow"\] is still running/));

      await age(pk, 700_000);
      const finish = async (call) => {
        resolve('late');
        await until(async () => (await getItem(pk)).recordId);
        return call.deliver();
      };
      proxy.fail('release', finish);
      expect(await commandVia(proxy, forgetArgs(slow, '--with-steps'))).toMatchObject(
        refused(/"slow"\] has changed/),
      );
      expect((await getItem(pk)).json.S).toContain('late');
    }));

  test.each(['finished', 'threw'])(
    'with --step forgets one that %s and those inside it, all or none',
    (how) =>
      withProxy(async (proxy) => {
        const op = operation();
        const ran = [];
        const send = () =>
          op.instance(
            async (_, own) => {
              await step(own, 'other', () => ran.push('other'));
              await step(own, 'outer', async (outer) => {
                for (const label of ['a', 'b']) await step(outer, label, () => ran.push(label));
                if (how === 'threw') await fail();
              }).catch(() => {});
              return { statusCode: 500 };
            },
            { waitMs: 0 },
          )();
        await send();
        proxy.fail('release', (call) => send().then(call.deliver), Infinity);
        expect((await commandVia(proxy, forgetArgs(op, '--step', 'outer', '--with-steps'))).status).toBe(0);
        expect([await op.state(), ran]).toEqual(['paused', ['other', 'a', 'b']]);
        await send();
        expect(ran).toEqual(['other', 'a', 'b', 'a', 'b']);
      }),
  );

  test('finds the steps of a once function', async () => {
    const key = randomUUID();
    let runs = 0;
    const call = () =>
      once((_, own) => step(own, 'a', () => ++runs), { name: 'job', key: () => key, client })();
    await call();
    await command(['forget', key, '--name', 'job', '--with-steps', '--yes']);
    expect(await call()).toBe(2);
  });
});
