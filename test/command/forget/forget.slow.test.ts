import { once } from 'node:events';
import { DeleteItemCommand } from '@aws-sdk/client-dynamodb';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import middy from '@middy/core';
import { idempotency, step } from '../../../lambda/wrap.ts';
import { command, commandVia, inPieces, piecePksOf, spawnInTerminal } from '../../support/command.ts';
import { context } from '../../support/events.ts';
import {
  captureLogs,
  client,
  created,
  DAY_MS,
  getItem,
  operation,
  putItem,
  replayOf,
  TABLE,
  until,
} from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

captureLogs();
afterEach(() => jest.restoreAllMocks());

const argsFor = (op) => ['forget', op.key, '--org', 'acme', '--yes'];
const piecesLeftOf = async (record) =>
  (await Promise.all(piecePksOf(record).map(getItem))).filter(Boolean).length;
const deleteItem = (pk) => client.send(new DeleteItemCommand({ TableName: TABLE, Key: { pk: { S: pk } } }));
const refused = (cause) => ({ status: 1, stderr: expect.stringMatching(cause) });

/** Applies a fault to the first delete. If the command gives up on that one, its retries wait their turn. */
function onFirstDelete(proxy, fault) {
  let first;
  const inTurn = (call) => {
    if (first) return first.then(call.deliver);
    first = fault(call);
    return first;
  };
  proxy.fail('release', inTurn, Infinity);
}

/** Each leaves the key in a state that can be forgotten. */
/** dynalite cannot compare a map. */
const STRANGE = globalThis.ENGINE === 'dynalite' ? { BOOL: true } : { M: { list: { L: [{ NULL: true }] } } };
const STATES = {
  finished: (op) => op.instance(() => ({ statusCode: 201, body: 'compressible '.repeat(500) }))(),
  expired: (op) =>
    op
      .instance()()
      .then(() => op.age(2 * DAY_MS)),
  abandoned: (op) => op.paused().then(op.endLease),
  unknown: (op) => op.instance(() => ({ statusCode: 500 }), { atMostOnce: true })(),
  unreadable: (op) => putItem({ pk: { S: op.pk }, 'a #name': STRANGE }),
  'a bare pk': (op) => putItem({ pk: { S: op.pk } }),
};

test('the next request runs, on a warm instance within 60 s, and no piece is left', async () => {
  const op = operation();
  const warm = op.instance(inPieces);
  const first = await warm();
  const record = await op.item();
  expect(await piecesLeftOf(record)).toBe(3);

  const result = await command(argsFor(op));
  expect(result).toMatchObject({
    status: 0,
    stderr: '',
    stdout: expect.stringMatching(/finished.*Forgotten.*steps/s),
  });
  expect([await op.item(), await piecesLeftOf(record)]).toEqual([undefined, 0]);

  const now = Date.now;
  jest.spyOn(Date, 'now').mockImplementation(() => now() + 60_000);
  expect((await warm()).body === first.body).toBe(false);
  expect(op.runs).toBe(2);
});

test.each(Object.keys(STATES))('it deletes a key that is %s', async (state) => {
  const op = operation();
  await STATES[state](op);
  expect([(await command(argsFor(op))).status, await op.item()]).toEqual([0, undefined]);
  expect(await command(argsFor(op))).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('nothing to forget'),
  });
});

test('it deletes the pieces of a damaged record, and ends whatever their count', async () => {
  const op = operation();
  await op.instance(inPieces)();
  const record = await op.item();
  await putItem({ ...record, fingerprint: { S: 'short' }, pieces: { N: '1e15' } });
  expect([(await command(argsFor(op))).status, await piecesLeftOf(record)]).toEqual([0, 0]);
});

test.each([false, true])('it refuses a running claim, with atMostOnce: %s', async (atMostOnce) => {
  const op = operation();
  const running = await op.paused(created, { atMostOnce }, context(600_000));
  expect(await command(argsFor(op))).toMatchObject(refused(/still running/));
  expect(await op.state()).toBe('running');
  await running.resume();
});

test("it refuses an atMostOnce key whose handler runs on after Middy's early timeout, until the lease ends", async () => {
  const op = operation((handler, options) =>
    middy(handler, { timeoutEarlyInMillis: 599_000 }).use(idempotency(options)),
  );
  const timedOut = await op.paused(created, { atMostOnce: true }, context(600_000));
  await expect(timedOut.response).rejects.toMatchObject({ name: 'TimeoutError' });
  for (const flags of [[], ['--with-steps']])
    expect(await command([...argsFor(op), ...flags])).toMatchObject(refused(/still running/));
  await op.age(700_000);
  expect([(await command(argsFor(op))).status, await op.item()]).toEqual([0, undefined]);
});

test("it leaves a key's steps, and --step forgets one alone", async () => {
  const op = operation();
  const ran = [];
  const send = () =>
    op.instance(async (run, ctx) => {
      for (const label of ['charge', 'receipt']) await step(ctx, label, () => ran.push(label));
      return created(run);
    })();
  await send();
  await command([...argsFor(op), '--step', 'receipt']);
  expect(await op.state()).toBe('finished');
  await command(argsFor(op));
  await send();
  expect([op.runs, ran]).toEqual([2, ['charge', 'receipt', 'receipt']]);
});

describe('it deletes nothing that was written after it looked:', () => {
  /** Holds the delete on its way until `meanwhile` is done. */
  const race = (op, meanwhile) =>
    withProxy(async (proxy) => {
      let written;
      onFirstDelete(proxy, async (call) => {
        await meanwhile();
        written = await op.item();
        return call.deliver();
      });
      expect(await commandVia(proxy, argsFor(op))).toMatchObject(refused(/has changed|written since/));
      expect(written).toBeDefined();
      expect(await op.item()).toEqual(written);
    });

  test.each(['abandoned', 'expired'])('a claim that took the place of an %s one', async (state) => {
    const op = operation();
    await STATES[state](op);
    await race(op, () => op.paused());
  });

  test.each(Object.keys(STATES))(
    'a new claim, after someone else forgot a key that was %s',
    async (state) => {
      const op = operation();
      await STATES[state](op);
      await race(op, () => deleteItem(op.pk).then(() => op.paused()));
    },
  );

  test('the record of an owner that finished after all, or its pieces', async () => {
    const op = operation();
    const slow = await op.paused(inPieces);
    await op.endLease();
    await race(op, slow.resume);
    expect([await op.state(), await piecesLeftOf(await op.item())]).toEqual(['finished', 3]);
  });
});

describe('over a bad link', () => {
  test.each(['a lost reply', 'a double delivery', 'a 500 after the write', 'a throttle', 'a hang'])(
    'it deletes the record and its pieces despite %s',
    (fault) =>
      withProxy(async (proxy) => {
        const op = operation();
        await op.instance(inPieces)();
        const record = await op.item();
        proxy.fail('release', fault);
        const { status } = await commandVia(proxy, argsFor(op));
        expect([status, proxy.injected, await op.item(), await piecesLeftOf(record)]).toEqual([
          0,
          1,
          undefined,
          0,
        ]);
      }),
  );

  test('a request that follows a lost reply keeps its record, and the old pieces go', () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance(inPieces)();
      const record = await op.item();
      let second;
      onFirstDelete(proxy, async (call) => {
        await call.deliver();
        second = await op.instance()();
      });
      expect(await commandVia(proxy, argsFor(op))).toMatchObject({
        status: 0,
        stdout: expect.stringContaining('already taken'),
      });
      expect([await op.instance()(), await piecesLeftOf(record)]).toEqual([replayOf(second), 0]);
    }));

  test('it does not claim to have forgotten a claim that finished while a reply was lost', () =>
    withProxy(async (proxy) => {
      const op = operation();
      const slow = await op.paused();
      await op.endLease();
      onFirstDelete(proxy, async () => void (await slow.resume()));
      expect(await commandVia(proxy, argsFor(op))).toMatchObject(refused(/reply was lost/));
      expect(await op.state()).toBe('finished');
    }));

  test('a record that was edited while a reply was lost keeps its pieces', () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance(inPieces)();
      onFirstDelete(proxy, () => op.age(1000));
      expect(await commandVia(proxy, argsFor(op))).toMatchObject(refused(/has changed/));
      expect(await piecesLeftOf(await op.item())).toBe(3);
    }));

  test('a delete that arrives late spares the next record', () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance()();
      proxy.fail('release', 'a late delivery');
      await commandVia(proxy, argsFor(op));
      await op.instance()();
      await proxy.deliverLate();
      expect([op.runs, await op.state()]).toEqual([2, 'finished']);
    }));

  test.each([
    ['at once', [], /need dynamodb:DeleteItem[^.]*\.\n$/, 'finished'],
    ['after a lost reply', ['a lost reply'], /may have been deleted/, undefined],
    ['for the pieces', [(call) => call.deliver()], /is forgotten, but pieces/, undefined],
  ])('denied %s, it says where that leaves the key', (_, before, sentence, state) =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance(inPieces)();
      const record = await op.item();
      for (const fault of before) proxy.fail('release', fault);
      proxy.fail('release', () => errorReply(400, 'AccessDeniedException'), Infinity);
      expect(await commandVia(proxy, argsFor(op))).toMatchObject(refused(sentence));
      expect([await op.state(), await piecesLeftOf(record)]).toEqual([state, 3]);
    }),
  );
});

describe('without --yes', () => {
  test('it refuses when there is no terminal', async () => {
    const op = operation();
    await op.instance()();
    expect(await command(argsFor(op).slice(0, -1))).toMatchObject(refused(/--yes/));
    expect(await op.state()).toBe('finished');
  });

  test.each([
    ['y\n', 0, undefined],
    ['yesterday\n', 1, 'finished'],
    ['\n', 1, 'finished'],
    ['\x04', 1, 'finished'],
  ])('on a terminal it shows the key and asks; %j ends it with %i', async (answer, status, state) => {
    const op = operation();
    await op.instance()();
    const child = spawnInTerminal(argsFor(op).slice(0, -1));
    const closed = once(child, 'close');
    let screen = '';
    for (const stream of [child.stdout, child.stderr])
      stream.on('data', (chunk) => {
        screen += chunk;
      });
    await until(() => screen.includes('[y/N]') && /state +finished/.test(screen));
    child.stdin.end(answer);
    expect([(await closed)[0], await op.state()]).toEqual([status, state]);
  });
});
