// A call to another service that acts and then fails: the key is paused, and says so.
import { describe, expect, test } from '@jest/globals';
import { oncePkOf, stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { downstreamKey, once, step, wrap } from '../../lambda/wrap.ts';
import { context, event } from '../support/events.ts';
import {
  age,
  captureLogs,
  client,
  created,
  DAY_MS,
  deleteItem,
  FORMS,
  getItem,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  UNKNOWN,
  until,
} from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';

const logs = captureLogs();
const OTHER = { body: '{"cents":500,"at":"later"}' };
const failed = () => ({ statusCode: 500 });
const pausesOf = (op) => logs(op.key).filter((line) => line.includes('The key is paused'));
const flagsOf = (op) => op.outcomes.map(({ kind, paused, resumed }) => ({ kind, paused, resumed }));

/** A service that takes idempotency keys. `charge` works, and `timeOut` acts and then throws. */
function payments() {
  const charges = new Set();
  const charge = (run, own) => {
    charges.add(downstreamKey(own, 'charge'));
    return created(run);
  };
  const timeOut = (run, own) => {
    charge(run, own);
    throw new Error('The call timed out');
  };
  return { charges, charge, timeOut };
}

describe.each(FORMS)('%s', (_, protect) => {
  test('after a charge that timed out, another body gets a 409 and the first can finish', async () => {
    const [op, { charges, charge, timeOut }] = [operation(protect), payments()];
    await expect(op.instance(timeOut)()).rejects.toThrow('timed out');
    expect(refusalOf(await op.instance(charge)(OTHER))).toEqual(REUSED);
    expect([(await op.instance(charge)()).statusCode, charges.size]).toEqual([201, 1]);
    expect(flagsOf(op)).toEqual([
      { kind: 'freed', paused: true },
      { kind: 'refused' },
      { kind: 'ran', resumed: true },
    ]);
    expect([pausesOf(op).length, 'paused' in op.outcomes[2], 'resumed' in op.outcomes[0]]).toEqual([
      1,
      false,
      false,
    ]);
  });
});

test.each([
  ['a 500', (run, own, { charge }) => charge(run, own) && failed()],
  ['a 429', (run, own, { charge }) => charge(run, own) && { statusCode: 429 }],
  [
    'a throw in a step',
    (run, own, { timeOut }) => step(own, 'pay', (ctx) => timeOut(run, ctx)).catch(failed),
  ],
])('%s after downstreamKey pauses the key', async (_, respond) => {
  const [op, service] = [operation(), payments()];
  await op.instance((run, own) => respond(run, own, service))();
  expect([await op.state(), (await op.item()).steps]).toEqual(['paused', undefined]);
});

test('a failure before downstreamKey frees the key, and logs nothing', async () => {
  const op = operation();
  await op.instance(failed)();
  expect([await op.state(), flagsOf(op), logs(op.key)]).toEqual([undefined, [{ kind: 'freed' }], []]);
});

test('the key stays paused through a failure that ends before downstreamKey, until it is forgotten', async () => {
  const [op, { timeOut }] = [operation(), payments()];
  await op.instance(timeOut)().catch(failed);
  await op.instance(failed)();
  expect([flagsOf(op)[1], pausesOf(op).length]).toEqual([{ kind: 'freed', paused: true, resumed: true }, 2]);
  expect(refusalOf(await op.instance()(OTHER))).toEqual(REUSED);
  await deleteItem(op.pk);
  expect((await op.instance()(OTHER)).statusCode).toBe(201);
});

test.each([
  ['no steps starts ttlSeconds anew', (own) => downstreamKey(own, 'a'), 24],
  ['a step keeps its end', (own) => step(own, 'a', () => 1), 1],
])('resuming a pause with %s', async (_, work, hoursLeft) => {
  const op = operation();
  await op.instance(async (_run, own) => (await work(own)) && failed())();
  await op.age(DAY_MS - 3_600_000);
  await op.instance(failed)();
  expect(((await op.item()).expiresAt.N - Date.now() / 1000) / 3600).toBeCloseTo(hoursLeft, 1);
});

test('a pause expires, and then another body runs as a new operation', async () => {
  const [op, { timeOut }] = [operation(), payments()];
  await op.instance(timeOut)().catch(failed);
  await op.age(DAY_MS + 2000);
  expect([(await op.instance()(OTHER)).statusCode, flagsOf(op)[1]]).toEqual([201, { kind: 'ran' }]);
});

test('a resumed pause keeps its downstreamKey when the fingerprint option has changed', async () => {
  const [op, { charges, charge, timeOut }] = [operation(), payments()];
  await op.instance(timeOut)().catch(failed);
  await op.instance(charge, { fingerprint: { body: 'json' } })();
  expect([op.runs, charges.size]).toEqual([2, 1]);
});

test('a message that comes again with other contents is refused after a call that timed out', async () => {
  const [op, { charges, charge, timeOut }] = [operation(), payments()];
  const options = { name: 'ship', key: () => op.key, fingerprint: ({ sku }) => sku, client };
  const ship = (work, sku) => once((_order, own) => work(1, own), options)({ sku }, context());
  await expect(ship(timeOut, 'a')).rejects.toThrow('timed out');
  await expect(ship(charge, 'b')).rejects.toMatchObject({ code: REUSED[1] });
  expect([(await ship(charge, 'a')).statusCode, charges.size]).toEqual([201, 1]);
});

test('a branch that asks for a downstreamKey after the key was freed pauses it then', async () => {
  const [op, { charge }] = [operation(), payments()];
  const slowLookUp = Promise.withResolvers();
  const both = (run, own) => Promise.all([slowLookUp.promise.then(() => charge(run, own)), Promise.reject()]);
  await op.instance(both)().catch(failed);
  expect(await op.state()).toBeUndefined();
  slowLookUp.resolve();
  await until(() => pausesOf(op).length === 1);
  expect(refusalOf(await op.instance(charge)(OTHER))).toEqual(REUSED);
});

test('a late downstreamKey does not put its pause over the record of a retry', () =>
  withProxy(async (proxy) => {
    const [op, { charge }] = [operation(), payments()];
    const slowLookUp = Promise.withResolvers();
    const both = (run, own) =>
      Promise.all([slowLookUp.promise.then(() => charge(run, own)), Promise.reject()]);
    await op.instance(both, { client: proxy.client })().catch(failed);
    const retried = await op.instance(charge)();
    slowLookUp.resolve();
    await until(() => proxy.steps().includes('pause') && proxy.inFlight === 0);
    expect([(await op.instance(charge)()).body, op.runs]).toEqual([retried.body, 2]);
  }));

test("a refused step's attempt reports its pause too", async () => {
  const op = operation();
  const mail = (_run, own) => step(own, 'mail', () => Promise.reject(), { atMostOnce: true }).catch(failed);
  await op.instance(mail)();
  expect(refusalOf(await op.instance(mail)())).toEqual(UNKNOWN);
  expect(flagsOf(op)[1]).toEqual({ kind: 'refused', paused: true, resumed: true });
});

test.each(['a lost reply', 'a double delivery'])('a pause that meets %s is reported once', (fault) =>
  withProxy(async (proxy) => {
    const [op, { timeOut }] = [operation(), payments()];
    proxy.fail('pause', fault);
    await op.instance(timeOut, { client: proxy.client })().catch(failed);
    expect([proxy.injected, flagsOf(op), pausesOf(op).length]).toEqual([
      1,
      [{ kind: 'freed', paused: true }],
      1,
    ]);
  }),
);

test('an attempt that has lost its key does not report a pause', async () => {
  const [op, { timeOut }] = [operation(), payments()];
  const slow = await op.paused(timeOut);
  await op.endLease();
  await op.instance()();
  await slow.resume().catch(failed);
  expect([await op.state(), flagsOf(op)[1], pausesOf(op)]).toEqual(['finished', { kind: 'freed' }, []]);
});

test.each([
  ['atMostOnce', { atMostOnce: true }, 30_000, UNKNOWN],
  ['a timeout', {}, 900, IN_PROGRESS],
])('%s does not pause', async (_, options, timeoutMs, refusal) => {
  const [op, { timeOut }] = [operation(), payments()];
  await op.instance(timeOut, options)({}, context(timeoutMs)).catch(failed);
  expect([refusalOf(await op.instance(created, { waitMs: 0 })()), pausesOf(op)]).toEqual([refusal, []]);
});

test.each(['race', 'optimistic'])('%s writes nothing after a failure', async (concurrency) => {
  const [op, { timeOut }] = [operation(), payments()];
  await op.instance(timeOut, { concurrency })().catch(failed);
  expect([await op.state(), flagsOf(op)]).toEqual([undefined, [{ kind: 'freed' }]]);
});

test("a route's downstreamKey pauses its router's key", async () => {
  const [op, { timeOut }] = [
    operation((route, options) => wrap(wrap(route, { client }), options)),
    payments(),
  ];
  await op.instance(timeOut)().catch(failed);
  expect(refusalOf(await op.instance()(OTHER))).toEqual(REUSED);
});

describe('an unfinished item says whose it is', () => {
  const textOf = (item) => item.middyIdempotencyAttempt?.S;
  const attemptOf = async (pk) => JSON.parse(textOf(await getItem(pk)));
  const sizeOf = (item) =>
    Object.entries(item).reduce(
      (bytes, [name, { S, N = '' }]) =>
        bytes + name.length + (S ? Buffer.byteLength(S) : Math.ceil(N.length / 2) + 1),
      0,
    );
  const mail = (own, label = 'mail') => step(own, label, () => Promise.reject(), { atMostOnce: true });

  test('for a claim, a pause and a sealed step, and not once it is finished', async () => {
    const op = operation();
    const whose = { org: 'acme', key: op.key, requestId: 'gateway-id', atMs: expect.closeTo(Date.now(), -5) };
    const running = await op.paused((_run, own) => step(own, 'outer', mail).catch(failed));
    expect(await attemptOf(op.pk)).toEqual(whose);
    await running.resume();
    expect(await attemptOf(op.pk)).toEqual(whose);
    const mailPk = stepPkOf(stepPkOf(op.pk, 'outer'), 'mail');
    expect(await attemptOf(mailPk)).toEqual({ ...whose, step: ['outer', 'mail'] });
    await op.instance((run, own) => step(own, 'outer', mail).catch(() => created(run)))();
    expect([textOf(await op.item()), (await attemptOf(mailPk)).key]).toEqual([undefined, op.key]);
  });

  test('for a once call, as of its last attempt', async () => {
    const [{ key }, { timeOut }] = [operation(), payments()];
    const ship = once((_order, own) => timeOut(1, own), { name: 'ship', key: () => key, client });
    await ship({}, context()).catch(failed);
    await age(oncePkOf('ship', key), 1000);
    const startedAtMs = Date.now();
    await ship({}, { ...context(), awsRequestId: 'second' }).catch(failed);
    const { atMs, ...whose } = await attemptOf(oncePkOf('ship', key));
    expect([whose, atMs >= startedAtMs]).toEqual([{ name: 'ship', key, requestId: 'second' }, true]);
  });

  test.each(['x', '💳', '\u0001'])(
    'in 600 bytes and one write unit, with long texts of %j',
    async (character) => {
      const long = character.repeat(3000);
      const key = `${operation().key}${long}`;
      const deep = (own, depth) => (depth ? step(own, long, (ctx) => deep(ctx, depth - 1)) : mail(own, long));
      const job = once((_input, own) => deep(own, 5), { name: long, key: () => key, client });
      await job({}, { ...context(), awsRequestId: long }).catch(failed);
      const item = await getItem(Array(6).fill(long).reduce(stepPkOf, oncePkOf(long, key)));
      expect(sizeOf({ middyIdempotencyAttempt: item.middyIdempotencyAttempt })).toBeLessThanOrEqual(600);
      expect(sizeOf(item)).toBeLessThanOrEqual(1024);
      expect(JSON.parse(textOf(item))).toMatchObject({
        key: expect.stringMatching(/…$/),
        rootDigest: expect.any(String),
      });
    },
  );

  test.each([36, 128, 400, 600])(
    'a claim with a key of %i characters is still one write unit',
    async (length) => {
      const key = operation().key.padEnd(length, 'x');
      const handler = wrap(async () => ({ bytes: sizeOf(await getItem(`acme#${key}`)) }), {
        client,
        maxKeyLength: 1024,
      });
      expect((await handler(event(key), context())).bytes).toBeLessThanOrEqual(1024);
    },
  );
});

test('a request that succeeds makes two calls, with downstreamKey too', () =>
  withProxy(async (proxy) => {
    await operation().instance(payments().charge, { client: proxy.client })();
    expect(proxy.steps()).toEqual(['claim', 'record']);
  }));
