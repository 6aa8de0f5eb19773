// A key and its steps are one operation: they pause together, and they end together.
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, IdempotencyError, once, step } from '../../lambda/wrap.ts';
import { context } from '../support/events.ts';
import {
  captureLogs,
  client,
  created,
  deleteItem,
  FORMS,
  getItem,
  operation,
  putItem,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
} from '../support/harness.ts';
import { errorReply, FAULTS, withProxy } from '../support/proxy.ts';

const logs = captureLogs();
const HOUR_MS = 3_600_000;
const atMostOnce = { atMostOnce: true };
const other = { body: 'other' };
const failed = () => ({ statusCode: 500 });
const fail = () => Promise.reject(new Error('it failed'));
const denied = () => errorReply(400, 'AccessDeniedException');
const listOf = async (op) => JSON.parse((await op.item()).steps.S);

/** An attempt that does `work`, and then dies. */
const crashAfter = (op, work, options) =>
  new Promise((died, reject) => {
    const respond = (run, own) => work(run, own).then(() => new Promise(() => died()));
    op.instance(respond, options)().then(reject, reject);
  });

/** An attempt that finishes the step "a", and then gives `response`. */
const pause = (op, options, response = failed()) =>
  op.instance((run, own) => step(own, 'a', () => run).then(() => response), options)();

describe.each(FORMS)('a failure after a step, through %s', (_, protect) => {
  test('lets another body do nothing, and the same request go on with no takeover', async () => {
    const op = operation(protect);
    const done = [];
    const checkout = async (run, own, { body }) => {
      await Promise.all([
        step(own, 'reserve', () => done.push(`reserve ${body}`)),
        step(own, 'charge', () => (run === 1 ? fail() : done.push(`charge ${body}`))),
      ]);
      return created(run);
    };
    await expect(op.instance(checkout)({ body: 'mine' })).rejects.toThrow('it failed');
    expect([refusalOf(await op.instance(checkout)(other)), op.runs]).toEqual([REUSED, 1]);
    expect((await op.instance(checkout, { waitMs: 0 })({ body: 'mine' })).statusCode).toBe(201);
    expect(done).toEqual(['reserve mine', 'charge mine']);
    expect([op.outcomes.some(({ tookOver }) => tookOver), logs(op.key).join()]).toEqual([
      false,
      expect.not.stringContaining('Took over'),
    ]);
  });

  test.each([
    ['a result', (own) => step(own, 'a', () => 1), 'paused'],
    ['a kept failure', (own) => step(own, 'a', fail, { shouldRetry: false }), 'paused'],
    ['an unsure atMostOnce claim', (own) => step(own, 'a', fail, atMostOnce), 'paused'],
    [
      "a nested step's result",
      (own) => step(own, 'a', (ctx) => step(ctx, 'b', () => 1).then(fail)),
      'paused',
    ],
    ['nothing', (own) => step(own, 'a', fail), undefined],
    [
      'nothing, with atMostOnce',
      (own) => step(own, 'a', fail, { ...atMostOnce, shouldRetry: () => true }),
      undefined,
    ],
  ])('that left %s', async (_, work, state) => {
    const op = operation(protect);
    await op.instance((_run, own) => work(own).then(failed, failed))();
    expect([await op.state(), (await op.instance()(other)).statusCode]).toEqual([state, state ? 409 : 201]);
  });
});

test('a once call pauses too', async () => {
  const { key } = operation();
  let runs = 0;
  const job = once(
    async (_input, own) => {
      const first = await step(own, 'a', () => ++runs);
      return ++runs === 2 ? fail() : first;
    },
    { name: 'job', key: () => key, fingerprint: (input) => input, client },
  );
  await expect(job('mine')).rejects.toThrow('it failed');
  await expect(job('other')).rejects.toMatchObject({ code: REUSED[1] });
  expect([await job('mine'), runs]).toEqual([1, 3]);
});

test('of several retries of a paused key, one goes on', async () => {
  const op = operation();
  await pause(op);
  await Promise.all(Array.from({ length: 5 }, () => op.instance()()));
  expect(op.runs).toBe(2);
});

test("the request's own atMostOnce decides whether it may go on", async () => {
  const [unsure, refused] = [operation(), operation()];
  await pause(unsure, atMostOnce);
  await pause(refused, atMostOnce, { statusCode: 401 });
  expect(refusalOf(await unsure.instance(created, atMostOnce)())).toEqual(UNKNOWN);
  expect(await listOf(unsure)).toEqual({ labels: [['a']], mayBeShort: false });
  expect((await refused.instance(created, atMostOnce)()).statusCode).toBe(201);
});

test('an attempt that fails before it reaches the steps leaves the key paused, after a crash too', async () => {
  const [paused, crashed] = [operation(), operation()];
  await pause(paused);
  await crashAfter(crashed, (run, own) => step(own, 'a', () => run));
  await crashed.endLease();
  for (const op of [paused, crashed]) {
    await op.instance(failed)();
    expect(refusalOf(await op.instance()(other))).toEqual(REUSED);
  }
});

test('an atMostOnce attempt that gives up before it starts puts the pause back', () =>
  withProxy(async (proxy) => {
    const op = operation();
    await pause(op);
    proxy.fail('takeover', async (call) => (await call.deliver()) && denied());
    expect(refusalOf(await op.instance(created, { ...atMostOnce, client: proxy.client })())).toEqual(
      UNAVAILABLE,
    );
    expect([await op.state(), await listOf(op)]).toEqual(['paused', { labels: [['a']], mayBeShort: false }]);
  }));

test.concurrent.each(Object.keys(FAULTS))('pausing and resuming survive %s', (fault) =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('pause', fault);
    proxy.fail('takeover', fault);
    await pause(op, { client: proxy.client });
    expect(await op.state()).toBe('paused');
    const response = await op.instance(created, { client: proxy.client })();
    await proxy.deliverLate();
    expect([await op.instance()(), op.runs, proxy.injected]).toEqual([replayOf(response), 2, 2]);
  }),
);

test('a commit that arrives after its attempt has paused the key is not applied', () =>
  withProxy(async (proxy) => {
    const op = operation();
    let late;
    await op.instance(
      async (run, own) => {
        await step(own, 'a', () => run);
        late = () => commit(own, [], created(run));
        return failed();
      },
      { client: proxy.client },
    )();
    await expect(late()).rejects.toThrow('another request has this key');
    expect(await op.state()).toBe('paused');
  }));

test.concurrent("a late copy of a step's claim does not hold the step against another body", () =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('claim', (call) => call.deliver());
    proxy.fail('claim', 'a late delivery');
    await op.instance((_run, own) => step(own, 'a', fail).catch(failed), { client: proxy.client })(
      {},
      context(1500),
    );
    await proxy.deliverLate();
    expect((await op.instance((run, own) => step(own, 'a', () => created(run)))(other)).statusCode).toBe(201);
  }));

test("a key stays paused if its atMostOnce step's claim may still be on its way", () =>
  withProxy(
    async (proxy) => {
      const op = operation();
      proxy.fail('claim', (call) => call.deliver());
      proxy.fail('claim', 'a late delivery');
      const notSent = { ...atMostOnce, shouldRetry: () => true };
      await op.instance((_run, own) => step(own, 'a', fail, notSent).catch(failed), {
        client: proxy.client,
      })();
      await proxy.deliverLate();
      expect([refusalOf(await op.instance()(other)), op.runs]).toEqual([REUSED, 1]);
    },
    { maxAttempts: 1 },
  ));

test('no step starts after one was refused for now, since that one may have worked', () =>
  withProxy(async (proxy) => {
    const paid = [];
    const pay = (own, how) => step(own, how, () => paid.push(how), { shouldRetry: false });
    let error;
    const respond = (_run, own) =>
      pay(own, 'card')
        .catch(() => pay(own, 'wallet'))
        .catch((caught) => (error = caught));
    proxy.fail('record', denied);
    expect(refusalOf(await operation().instance(respond, { client: proxy.client })())).toEqual(UNAVAILABLE);
    expect([paid, error instanceof IdempotencyError]).toEqual([['card'], true]);
  }));

test("a step's record is read from the table, however warm the instance is", async () => {
  const op = operation();
  const send = op.instance(async (run, own) => ({ statusCode: 500, body: await step(own, 'a', () => run) }));
  const before = [(await send()).body, (await send()).body];
  await deleteItem(stepPkOf(op.pk, 'a'));
  expect([...before, (await send()).body]).toEqual([1, 1, 3]);
});

describe('the list of steps', () => {
  const finish = (op, work) => op.instance((run, own) => work(own).then(() => created(run)))();

  test('has nested steps, those of earlier attempts, and those after a commit', async () => {
    const op = operation();
    await pause(op);
    const first = await finish(op, async (own) => {
      await step(own, 'b', (ctx) => step(ctx, 'c', () => 1));
      await commit(own, [], { statusCode: 202 });
      await step(own, 'd', () => 1);
    });
    expect(await listOf(op)).toEqual({ labels: [['a'], ['b'], ['b', 'c'], ['d']], mayBeShort: false });
    expect([first.statusCode, (await op.instance()()).statusCode]).toEqual([201, 202]);
  });

  test.each([
    ['100 steps', 101, 1, 100],
    ['6,000 bytes', 3, 2500, 2],
  ])('stops at %s, and says so', async (_, count, length, listed) => {
    const op = operation();
    const labels = Array.from({ length: count }, (_, index) => String(index).padEnd(length, '.'));
    await finish(op, (own) => Promise.all(labels.map((label) => step(own, label, () => 1))));
    const list = await listOf(op);
    expect([list.labels.length, list.mayBeShort]).toEqual([listed, true]);
  });

  test('is not needed to find a step, so a damaged one does no harm', async () => {
    const op = operation();
    await pause(op);
    await putItem({ ...(await op.item()), steps: { S: '{"labels":7' } });
    expect(await op.instance(async (_run, own) => step(own, 'a', fail))()).toBe(1);
    expect(await listOf(op)).toEqual({ labels: [['a']], mayBeShort: true });
  });

  test('is left off when there are no steps, even after a takeover', async () => {
    const op = operation();
    await op.paused();
    await op.endLease();
    await op.instance()();
    expect(Object.keys(await op.item()).sort()).toEqual([
      'expiresAt',
      'fingerprint',
      'formatVersion',
      'json',
      'pk',
      'recordId',
    ]);
  });
});

describe('over time', () => {
  afterEach(() => jest.restoreAllMocks());

  /** A checkout on a clock of its own. Its order names its charge. `at` sets the clock, and TTL sweeps at once. */
  function shop({ sweeps = true } = {}) {
    const op = operation();
    const startMs = Math.ceil(Date.now() / 1000) * 1000;
    const clock = jest.spyOn(Date, 'now').mockReturnValue(startMs);
    const charges = [];
    async function at(hours, moreMs = 0) {
      clock.mockReturnValue(startMs + hours * HOUR_MS + moreMs);
      for (const pk of [op.pk, stepPkOf(op.pk, 'charge'), stepPkOf(op.pk, 'order')]) {
        if (sweeps && (await getItem(pk))?.expiresAt.N * 1000 <= Date.now()) await deleteItem(pk);
      }
    }
    const charge = (own) => step(own, 'charge', () => charges.push(op.runs), atMostOnce);
    async function checkout(_run, own, between) {
      const charged = await charge(own);
      if (typeof between === 'function') await between();
      return { statusCode: 201, charged, ordered: await step(own, 'order', () => charged) };
    }
    const failAfter = (work) => op.instance((run, own) => work(run, own).then(failed))();
    return { op, at, charges, charge, checkout, failAfter };
  }

  test.each([true, false])(
    'attempts at hours 0, 23 and 25 see all of the steps or none (swept: %j)',
    async (sweeps) => {
      const { op, at, charge, checkout, failAfter } = shop({ sweeps });
      await failAfter((_run, own) => charge(own));
      await at(23);
      await crashAfter(op, checkout);
      await at(23.5);
      await crashAfter(op, async (run, own) =>
        expect(await checkout(run, own)).toMatchObject({ charged: 1, ordered: 1 }),
      );
      await at(24.5);
      await crashAfter(op, async (run, own) =>
        expect(await checkout(run, own)).toMatchObject({ charged: 2, ordered: 2 }),
      );
      await at(25);
      expect(await op.instance(checkout)()).toMatchObject({ charged: 2, ordered: 2 });
    },
  );

  test('an attempt that begins a second before the end sees every step, and its answer lasts a day', async () => {
    const { op, at, checkout, failAfter } = shop();
    await failAfter(checkout);
    await at(24, -1000);
    const slow = async (run, own) => {
      await at(24, 10_000);
      expect(refusalOf(await op.instance(created, { waitMs: 0 })())[0]).toBe(429);
      return checkout(run, own, () => at(24, 20_000));
    };
    const response = await op.instance(slow)();
    expect(response).toMatchObject({ charged: 1, ordered: 1 });
    await at(47.9);
    expect(await op.instance()()).toEqual(replayOf(response));
  });

  test('failing again does not renew an operation, and after its end another body may have the key', async () => {
    const { op, at, checkout, failAfter } = shop();
    await failAfter(checkout);
    await at(23.9);
    await failAfter(checkout);
    expect(refusalOf(await op.instance(checkout)(other))).toEqual(REUSED);
    await at(24);
    expect(await op.instance(checkout)(other)).toMatchObject({ charged: 2, ordered: 2 });
  });

  test("a retry just after a late attempt's crash begins a whole new operation", async () => {
    const { op, at, charges, checkout, failAfter } = shop();
    await failAfter(checkout);
    await at(24, -500);
    await crashAfter(op, checkout);
    await at(24, 31_600); // The lease has ended, and the claim has not quite expired.
    await failAfter(checkout);
    await at(30);
    expect([await op.instance(checkout)(), charges.length]).toEqual([
      { statusCode: 201, charged: 2, ordered: 2 },
      2,
    ]);
  });

  test('a claim that lands only after the end begins a new operation', () =>
    withProxy(async (proxy) => {
      const { op, at, checkout, failAfter } = shop();
      await failAfter(checkout);
      await at(24, -5000);
      proxy.fail('claim', (call) => at(24, 1000).then(call.deliver));
      expect(await op.instance(checkout, { client: proxy.client })(other)).toMatchObject({
        charged: 2,
        ordered: 2,
      });
    }));

  test('a slow clock does not see the steps of an operation that a fast one has ended', async () => {
    const { op, at, charge, checkout, failAfter } = shop();
    await failAfter(checkout);
    await at(24);
    await failAfter((_run, own) => charge(own));
    await at(24, -900);
    expect(await op.instance(checkout)()).toMatchObject({ charged: 2, ordered: 2 });
  });

  test('steps that outlive their key are still seen, and what builds on them ends when they do', async () => {
    const { op, at, charge, checkout, failAfter } = shop();
    await failAfter((_run, own) => charge(own));
    await deleteItem(op.pk);
    await at(23);
    await crashAfter(op, async (run, own) =>
      expect(await checkout(run, own)).toMatchObject({ charged: 1, ordered: 1 }),
    );
    await at(25);
    expect(await op.instance(checkout)()).toMatchObject({ charged: 2, ordered: 2 });
  });

  test('an attempt that runs on until its steps may have been swept starts no more of them', async () => {
    const { op, at, charges, checkout, failAfter } = shop();
    await failAfter(checkout);
    await at(23.9);
    const response = await op.instance((run, own) => at(25.1).then(() => checkout(run, own)))(
      {},
      context(3 * HOUR_MS),
    );
    expect([refusalOf(response), charges.length]).toEqual([UNAVAILABLE, 1]);
  });
});
