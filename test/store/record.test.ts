import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  GONE,
  getItem,
  IN_PROGRESS,
  operation,
  putItem,
  refusalOf,
  replayOf,
} from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';
import { noise } from '../support/random.ts';

captureLogs();
afterEach(() => jest.restoreAllMocks());

const digest = (response) => createHash('sha256').update(JSON.stringify(response)).digest('hex');
const rows = (count) =>
  JSON.stringify(Array.from({ length: count }, (_, n) => ({ n, name: `row ${n} é😀`, ratio: n / 7 })));

test('a first request takes two calls, a replay one, and a replay on a warm instance none', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const [writer, reader] = [1, 2].map(() => op.instance(created, { client: proxy.client }));
    await writer();
    expect(proxy.steps()).toEqual(['claim', 'record']);
    const stored = await op.item();
    await reader();
    await reader();
    await writer();
    expect(proxy.steps()).toEqual(['claim', 'record', 'claim']);
    expect(await op.item()).toEqual(stored);
  }));

test('a consistent read stands in when a failed put does not return the item', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const first = await op.instance()();
    proxy.fail('claim', async (call) => {
      const { status, body } = await call.deliver();
      return { status, body: JSON.stringify({ ...JSON.parse(body), Item: undefined }) };
    });
    expect(await op.instance(created, { client: proxy.client })()).toEqual(replayOf(first));
    expect(proxy.calls[1].input.ConsistentRead).toBe(true);
  }));

describe('expiry and lease', () => {
  const NOW_MS = 4_000_000_000_000;
  const remaining = (ms) => ({ getRemainingTimeInMillis: () => ms });

  test.each([
    [{}, remaining(30_000), 32_000, 86_400],
    [{}, {}, 60_000, 86_400],
    [{ ttlSeconds: 600 }, remaining(-700), 2000, 600],
    [{ ttlSeconds: 1 }, remaining(30_500), 32_500, 33],
  ])(
    'case %#: the lease follows the deadline, and the expiry never precedes it',
    async (options, lambdaContext, leaseMs, ttlSeconds) => {
      jest.spyOn(Date, 'now').mockReturnValue(NOW_MS);
      const op = operation();
      const first = await op.paused(created, options, lambdaContext);
      expect((await op.item()).leaseEndsAtMs.N).toBe(String(NOW_MS + leaseMs));
      await first.resume();
      expect((await op.item()).expiresAt.N).toBe(String(NOW_MS / 1000 + ttlSeconds));
    },
  );

  test('a cached record expires with the stored one', async () => {
    const op = operation();
    const send = op.instance();
    await send();
    jest.spyOn(Date, 'now').mockReturnValue(Date.now() + DAY_MS + 2000);
    await send();
    expect(op.kinds()).toEqual(['ran', 'ran']);
  });
});

test.each([
  [0, ['a', 'a'], 2],
  [5000, ['a', 'b', 'a', 'b'], 2],
  [5000, ['a', 'b', 'a', 'c', 'a'], 3],
  [5000, ['a', 'b', 'a', 'c', 'b'], 4],
  [1000, ['a', 'a'], 2],
])('a cache of %i bytes serves 2 KB entries for %j with %i claims', (cacheBytes, names, claims) =>
  withProxy(async (proxy) => {
    const op = operation();
    const { handler } = op.instance(() => ({ statusCode: 200, body: '€'.repeat(850) }), {
      client: proxy.client,
      cacheBytes,
    });
    for (const name of names) await handler(event(name + op.key), context());
    expect(proxy.steps().filter((step) => step === 'claim')).toHaveLength(claims);
  }),
);

describe('large responses', () => {
  test.each([
    ['500 bytes', 'json', 'x'.repeat(500)],
    ['a lone surrogate', 'brotli', 'a\uD800'.repeat(500)],
    ['1 MB of JSON', 'brotli', rows(18_000)],
    ['just under an item', 'brotli', noise(528_000)],
    ['just over an item', 'pieces', noise(536_000)],
    ['5.6 MB that do not compress', 'pieces', noise(5_600_000)],
    ['all that Lambda can return', 'pieces', noise(6 * 1024 * 1024 - 40)],
  ])('%s: stored as %s, and replayed byte for byte on another instance', async (_, encoding, body) => {
    const op = operation();
    const response = { statusCode: 200, headers: {}, body };
    await op.instance(() => response)();
    expect(Object.keys(await op.item())).toContain(encoding);
    expect(digest(await op.instance()())).toBe(digest(replayOf(response)));
    expect(op.runs).toBe(1);
  });

  test("pieces are written first, with the record's expiry, under keys that no caller can name", () =>
    withProxy(async (proxy) => {
      const op = operation();
      await op.instance(() => ({ statusCode: 200, body: noise(700_000) }), { client: proxy.client })();
      expect(proxy.steps()).toEqual(['claim', 'piece', 'piece', 'record']);
      const piece = await getItem(proxy.calls[1].input.Item.pk.S);
      expect(piece.pk.S).not.toContain('#');
      expect(piece.expiresAt).toEqual((await op.item()).expiresAt);
    }));

  test("a stale owner's pieces do not touch its successor's", async () => {
    const op = operation();
    const large = (run) => ({ statusCode: 200, headers: {}, body: run + noise(700_000) });
    const stale = await op.paused(large);
    await op.endLease();
    const successor = await op.instance(large)();
    await stale.resume();
    expect(digest(await op.instance()())).toBe(digest(replayOf(successor)));
  });
});

describe('format 1, as the first release stored it', () => {
  const fixture = JSON.parse(
    readFileSync(new URL('../fixtures/format-1.json', import.meta.url), 'utf8'),
    (name, value) => (name === 'B' ? Buffer.from(value, 'base64') : value),
  );
  const send = async (name) => {
    for (const item of fixture[name]) await putItem(item);
    const { handler } = operation().instance(created, { concurrency: 'reject' });
    return handler(event(`format-1-${name}`, { org: 'a#b%' }), context());
  };

  test.each(['json', 'brotli', 'pieces'])('a record in %s replays', async (name) => {
    const body = name === 'json' ? '{"refund":"é"}' : 'refund é '.repeat(300);
    expect(await send(name)).toEqual(
      replayOf({ statusCode: 201, headers: { Location: '/refunds/1' }, body }),
    );
  });

  test('a record with no response is a 410, a claim a 429, and an abandoned claim is taken over', async () => {
    expect(refusalOf(await send('none'))).toEqual(GONE);
    expect(refusalOf(await send('claim'))).toEqual(IN_PROGRESS);
    expect((await send('abandoned')).headers).toEqual({ 'X-Run': '1' });
  });
});
