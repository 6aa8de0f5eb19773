import { describe, expect, test } from '@jest/globals';
import { committing, effectsOf } from '../support/effects.ts';
import { context } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  FORMS,
  IN_PROGRESS,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  until,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

captureLogs();

const optimistic = { concurrency: 'optimistic' };
const ENDINGS = [
  ['commits', committing],
  [
    'swallows the error of its commit',
    (op) =>
      (...args) =>
        committing(op)(...args).catch(() => created(0)),
  ],
  ['answers 404', () => () => ({ statusCode: 404 })],
  ['answers 500', () => () => ({ statusCode: 500 })],
  ['throws', () => () => Promise.reject(new Error('it exists already'))],
];

describe.each(FORMS)('through %s', (_, protect) => {
  test('a first request makes one call, and a repeat on the same instance none', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const send = op.instance(committing(op), { ...optimistic, client: proxy.client });
      const first = await send();
      expect([await send(), proxy.steps(), op.runs]).toEqual([replayOf(first), ['commit'], 1]);
    }));

  describe.each(ENDINGS)('a repeat whose handler %s', (_, respond) => {
    test('gets the replay, or the 409 for another request', async () => {
      const op = operation(protect);
      const first = await op.instance(committing(op), optimistic)();
      expect(await op.instance(respond(op), optimistic)()).toEqual(replayOf(first));
      expect(refusalOf(await op.instance(respond(op), optimistic)({ body: 'other' }))).toEqual(REUSED);
      expect([await effectsOf(op), op.kinds()]).toEqual([['1'], ['ran', 'replayed', 'refused']]);
    });

    test("gets the 429 from another instance's live claim, or its response after waiting", () =>
      withProxy(async (proxy) => {
        const op = operation(protect);
        const running = await op.paused();
        expect(refusalOf(await op.instance(respond(op), { ...optimistic, waitMs: 0 })())).toEqual(
          IN_PROGRESS,
        );
        const waiting = op.instance(respond(op), { ...optimistic, client: proxy.client })();
        await until(() => proxy.calls.length > 3);
        const response = await running.resume();
        expect([await waiting, await effectsOf(op)]).toEqual([replayOf(response), []]);
      }));

    test('gets the 503 if the state of the key cannot be found out', () =>
      withProxy(
        async (proxy) => {
          const op = operation(protect);
          proxy.fail('any', () => errorReply(500, 'InternalServerError'), Infinity);
          const send = op.instance(respond(op), { ...optimistic, client: proxy.client });
          expect(refusalOf(await send({}, context(600)))).toEqual(UNAVAILABLE);
        },
        { maxAttempts: 1 },
      ));
  });

  test("a failure on a free key is the handler's own, and a plain answer is stored", async () => {
    const op = operation(protect);
    await expect(op.instance(() => Promise.reject(new Error('own')), optimistic)()).rejects.toThrow('own');
    await op.instance(() => ({ statusCode: 404 }), optimistic)();
    expect(await op.instance(committing(op), optimistic)()).toEqual(replayOf({ statusCode: 404 }));
    expect([op.kinds(), await effectsOf(op)]).toEqual([['freed', 'ran', 'replayed'], []]);
  });
});

test('20 simultaneous copies write once, and all get that response', async () => {
  const op = operation();
  const responses = await Promise.all(
    Array.from({ length: 20 }, () => op.instance(committing(op), optimistic)()),
  );
  const winners = new Set(responses.map(({ headers }) => headers['X-Run']));
  expect([...winners]).toEqual(await effectsOf(op));
  expect(winners.size).toBe(1);
});

test('a crash holds up no retry, and an abandoned claim or an expired record is replaced in one call', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const send = () => op.instance(committing(op), { ...optimistic, client: proxy.client })();
    await op.paused(created, optimistic);
    await op.paused();
    await op.endLease();
    await send();
    await op.age(DAY_MS + 2000);
    await send();
    expect([proxy.steps(), await effectsOf(op)]).toEqual([
      ['commit', 'commit'],
      ['3', '4'],
    ]);
  }));
