// An unfinished operation names the keys that its steps need, and only an instance that has them all may go on.
import { randomBytes } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { encryptionKeyOf } from '../../lambda/idempotency/store/cipher.ts';
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { downstreamKey, step } from '../../lambda/wrap.ts';
import { committing, effectsOf } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  age,
  captureLogs,
  client,
  created,
  DAY_MS,
  deleteItem,
  getItem,
  operation,
  putItem,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
  until,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';
import { loadRelease, RELEASES } from '../support/releases.ts';

const logged = captureLogs();
const KEYS = Array.from({ length: 7 }, () => randomBytes(32));
const [A, B, C] = KEYS;
const idOf = (key) => encryptionKeyOf(key).id;

async function expectNamed(op, state, keys) {
  const { formatVersion, bytes } = await op.item();
  const ids = bytes && Buffer.from(bytes.B).toString('hex').match(/.{16}/g);
  const expected = keys.length > 0 ? ['3', keys.map(idOf).sort()] : ['1', undefined];
  expect([await op.state(), formatVersion.N, ids]).toEqual([state, ...expected]);
}

/** Takes these steps, and then fails. */
const failsAfter =
  (...labels) =>
  async (run, ctx) => {
    for (const label of labels) await step(ctx, label, () => run);
    return { statusCode: 500 };
  };

async function expectRefused(op, instances) {
  const [before, { runs }] = [await op.item(), op];
  for (const options of instances)
    expect(refusalOf(await op.instance(created, options)())).toEqual(UNAVAILABLE);
  expect([await op.item(), op.runs]).toEqual([before, runs]);
}

test("each attempt adds its first key, through a pause, a resume and a takeover, and 'none' adds nothing", async () => {
  const op = operation();
  await op.instance(failsAfter('plain'))();
  await expectNamed(op, 'paused', []);
  await op.instance(failsAfter('a'), { encryptWith: [A, C] })();
  await expectNamed(op, 'paused', [A]);
  await expectRefused(op, [{}, { encryptWith: B }]);
  await op.instance(failsAfter('none'), { encryptWith: ['none', A] })();
  await expectNamed(op, 'paused', [A]);

  const reached = Promise.withResolvers();
  op.instance((run, ctx) => step(ctx, 'b', () => run).then(() => new Promise(() => reached.resolve())), {
    encryptWith: [B, A],
  })();
  await reached.promise;
  await expectNamed(op, 'running', [A, B]);
  await expectRefused(op, [{ encryptWith: A }]);
  await op.endLease();
  await expectRefused(op, [{}, { encryptWith: A }, { encryptWith: B }, { encryptWith: B, atMostOnce: true }]);
  expect(logged(op.key).at(-1)).toContain(idOf(A));
  await op.instance(failsAfter('c'), { encryptWith: [C, B, A] })();
  await expectNamed(op, 'paused', [A, B, C]);

  const all = async (run, ctx) => {
    const values = await Promise.all(
      ['plain', 'a', 'none', 'b', 'c'].map((label) => step(ctx, label, () => run)),
    );
    return { statusCode: 201, body: values.join() };
  };
  expect((await op.instance(all, { encryptWith: [A, B, C] })()).body).toBe('1,2,3,4,5');
  // The record needs only its own key.
  expect((await op.instance(all, { encryptWith: A })()).body).toBe('1,2,3,4,5');
});

test("a pause with no steps names no key, and nor does a step's claim", async () => {
  const op = operation();
  await op.instance((_, ctx) => ({ statusCode: 500, body: downstreamKey(ctx, 'pay') }), { encryptWith: A })();
  await expectNamed(op, 'paused', []);
  const ownFormat = async () => (await getItem(stepPkOf(op.pk, 'a'))).formatVersion.N;
  const respond = async (_, ctx) => ({ statusCode: 500, body: await step(ctx, 'a', ownFormat) });
  expect((await op.instance(respond, { encryptWith: B })()).body).toBe('1');
  await expectNamed(op, 'paused', [B]);
});

test('nor does a pause for a downstreamKey that came after the key was freed', async () => {
  const op = operation();
  let late;
  await op.instance(
    (_, ctx) => {
      late = ctx;
      return { statusCode: 500 };
    },
    { encryptWith: A },
  )();
  downstreamKey(late, 'pay');
  await until(op.item);
  await expectNamed(op, 'paused', []);
});

test("a seal keeps the keys, be it the owner's or another's", async () => {
  const [own, other] = [operation(), operation()];
  await own.instance(failsAfter('a'), { encryptWith: A, atMostOnce: true })();
  await other.paused(created, { encryptWith: A });
  await other.endLease();
  for (const op of [own, other]) {
    expect(refusalOf(await op.instance(created, { encryptWith: [B, A], atMostOnce: true })())).toEqual(
      UNKNOWN,
    );
    await expectNamed(op, 'running', [A]);
  }
});

test('an attempt that withdraws puts back the keys that it found', () =>
  withProxy(async (proxy) => {
    const op = operation();
    await op.instance(failsAfter('a'), { encryptWith: A })();
    proxy.fail(
      'takeover',
      async (call) => (await call.deliver()) && errorReply(400, 'AccessDeniedException'),
    );
    const send = op.instance(created, { encryptWith: [B, A], atMostOnce: true, client: proxy.client });
    expect(refusalOf(await send())).toEqual(UNAVAILABLE);
    expect(proxy.steps()).toEqual(['claim', 'takeover', 'pause']);
    await expectNamed(op, 'paused', [A]);
  }));

test.each([
  ['missing', undefined],
  ['cut', { B: Buffer.alloc(7) }],
])('a pause whose key ids are %s is damaged', async (_, bytes) => {
  const op = operation();
  await op.instance(failsAfter('a'), { encryptWith: A })();
  const { bytes: _ids, ...rest } = await op.item();
  await putItem({ ...rest, ...(bytes && { bytes }) });
  await expectRefused(op, [{}, { encryptWith: A }]);
});

describe('steps that outlive their key', () => {
  const oneStep = async (run, ctx) => ({ statusCode: 201, body: String(await step(ctx, 'a', () => run)) });

  test('need no key once their operation has ended', async () => {
    const op = operation();
    await op.instance(failsAfter('a'), { encryptWith: A })();
    for (const pk of [op.pk, stepPkOf(op.pk, 'a')]) await age(pk, DAY_MS + 2000);
    const second = await op.paused(oneStep, { encryptWith: B });
    await expectNamed(op, 'running', [B]);
    expect((await second.resume()).body).toBe('2');
  });

  test('do not run again if their key was forgotten', async () => {
    const op = operation();
    await op.instance(oneStep, { encryptWith: A })();
    await deleteItem(op.pk);
    expect(refusalOf(await op.instance(oneStep)())).toEqual(UNAVAILABLE);
    expect((await op.instance(oneStep, { encryptWith: A })()).body).toBe('1');
  });
});

describe.each(['race', 'optimistic'])('with no claim, in the mode %s,', (concurrency) => {
  async function pausedWith(keys) {
    const op = operation();
    for (const key of keys) await op.instance(failsAfter('a'), { encryptWith: [key, ...keys] })();
    return op;
  }
  const responders = (op) => [created, committing(op)];

  test('an instance that lacks a key writes nothing over the operation', async () => {
    const op = await pausedWith([A, B]);
    for (const options of [{}, { encryptWith: A }, { encryptWith: [B, C] }])
      for (const respond of responders(op))
        expect(refusalOf(await op.instance(respond, { ...options, concurrency })())).toEqual(UNAVAILABLE);
    await expectNamed(op, 'paused', [A, B]);
    expect(await effectsOf(op)).toEqual([]);
  });

  test('nor if the operation began while it ran', async () => {
    const op = operation();
    const slow = await op.paused(committing(op), { concurrency, encryptWith: B });
    await op.instance(failsAfter('a'), { encryptWith: A })();
    expect(refusalOf(await slow.resume())).toEqual(UNAVAILABLE);
    await expectNamed(op, 'paused', [A]);
  });

  test.each([0, 1])('one that has them among its first six finishes it, case %#', async (index) => {
    const op = await pausedWith([B, KEYS[5]]);
    const seventh = op.instance(responders(op)[index], { concurrency, encryptWith: [KEYS[6], ...KEYS] });
    expect(refusalOf(await seventh())).toEqual(UNAVAILABLE);
    const send = op.instance(responders(op)[index], { concurrency, encryptWith: KEYS });
    const first = await send();
    expect([first.statusCode, await op.state(), await send()]).toEqual([201, 'finished', replayOf(first)]);
  });
});

test.each(RELEASES)(
  'release %s answers 503 to a claim, a pause and a record that need a key',
  async (version) => {
    const { wrap } = await loadRelease(version);
    const op = operation();
    async function expectAllRefuse() {
      const before = await op.item();
      for (const concurrency of ['wait', 'race', ...(version === '0.1.0' ? [] : ['optimistic'])]) {
        let runs = 0;
        const response = await wrap(async () => created(++runs), { client, concurrency })(
          event(op.key),
          context(),
        );
        expect([refusalOf(response), runs]).toEqual([UNAVAILABLE, concurrency === 'optimistic' ? 1 : 0]);
      }
      expect(await op.item()).toEqual(before);
    }
    await op.paused(created, { encryptWith: A });
    await op.endLease();
    await expectAllRefuse();
    await op.instance(failsAfter('a'), { encryptWith: A })();
    await expectAllRefuse();
    await op.instance(created, { encryptWith: A })();
    await expectAllRefuse();
  },
);
