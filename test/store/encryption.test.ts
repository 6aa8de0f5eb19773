import { randomBytes, randomUUID } from 'node:crypto';
import { brotliDecompressSync } from 'node:zlib';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { describe, expect, test } from '@jest/globals';
import { Hono } from 'hono';
import { idempotency as honoIdempotency } from '../../lambda/hono.ts';
import { commit, once, step, wrap } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { effect } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  client,
  created,
  FORMS,
  GONE,
  getItem,
  operation,
  putItem,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';
import { noise } from '../support/random.ts';
import { startStream, withHead } from '../support/streams.ts';

const logged = captureLogs();
const [KEY, OTHER_KEY] = [randomBytes(32), randomBytes(32)];
const LARGE = noise(560_000);
const ok = (body) => ({ statusCode: 201, headers: {}, body });

describe('a reader of the whole table', () => {
  const viaWrap = (respond, more) => (marker, options) =>
    wrap((_, ctx) => respond(marker, ctx), { ...options, ...more })(event(randomUUID()), context());
  const nothing = (marker) => [effect({ key: 'encryption' }, marker.length)];
  const failWith = (marker) => Promise.reject(Object.assign(new Error(marker), { detail: marker }));
  const viaOnce = (work, more) => (marker, options) =>
    once((_, ctx) => work(marker, ctx), { ...options, ...more, name: 'job', key: String })(
      randomUUID(),
      context(),
    );
  const inStep = (work, more) =>
    viaWrap((marker, ctx) =>
      step(ctx, 'a', (own) => work(marker, own), more).then(
        () => ok(''),
        () => ok(''),
      ),
    );
  const committing = (marker, ctx) => commit(ctx, nothing(marker), ok(marker));
  const MODES = ['wait', 'reject', 'race', 'optimistic'];

  const KINDS = {
    ...Object.fromEntries(MODES.map((concurrency) => [concurrency, viaWrap(ok, { concurrency })])),
    ...Object.fromEntries(
      MODES.map((concurrency) => [`commit, ${concurrency}`, viaWrap(committing, { concurrency })]),
    ),
    atMostOnce: viaWrap(ok, { atMostOnce: true }),
    header: viaWrap((marker) => ({ statusCode: 204, headers: { Location: marker } })),
    storeAs: (marker, options) => viaWrap(() => ok(''), { storeAs: () => ok(marker) })(marker, options),
    compressed: viaWrap((marker) => ok(marker.repeat(200))),
    pieces: viaWrap((marker) => ok(marker + LARGE)),
    'commit, pieces': viaWrap((marker, ctx) => commit(ctx, nothing(marker), ok(marker + LARGE))),
    'commit, then a step': viaWrap(async (marker, ctx) => {
      const response = await committing(marker, ctx);
      return step(ctx, 'later', () => 1).then(() => response);
    }),
    step: inStep((marker) => marker),
    'step in a step': inStep((marker, ctx) => step(ctx, 'b', () => marker).then(() => 1)),
    'step, tagged': inStep((marker) => new Set([marker])),
    'step, commit': inStep(committing),
    'step, kept failure': inStep(failWith, { shouldRetry: false }),
    once: viaOnce((marker) => marker),
    'once, commit': viaOnce(committing),
    'once, kept failure': (...args) => viaOnce(failWith, { shouldRetry: false })(...args).catch(() => {}),
    middy: (marker, options) => FORMS[1][1](async () => ok(marker), options)(event(randomUUID()), context()),
    stream(marker, options) {
      const respond = async (_, stream) => void withHead(stream).end(marker);
      return startStream(wrap(awslambda.streamifyResponse(respond), options), event(randomUUID())).done;
    },
    async hono(marker, options) {
      const app = new Hono().post('/', honoIdempotency({ ...options, org: 'acme' }), (c) => c.text(marker));
      await (await app.request('/', { method: 'POST', headers: { 'Idempotency-Key': randomUUID() } })).text();
    },
    'a route that writes for its router'(marker, { encryptWith, ...shared }) {
      const route = wrap(async () => ok(marker), shared);
      const options = { ...shared, ...(encryptWith && { encryptWith }), concurrency: 'race' };
      return wrap(route, options)(event(randomUUID()), context());
    },
  };

  async function kindsFoundWith(options) {
    const tableName = `marked-${randomUUID()}`;
    await createTable(client, tableName, { partitionKey: 'pk' });
    const markerOf = (kind) => `<secret of ${kind}>`;
    for (const [kind, store] of Object.entries(KINDS))
      await store(markerOf(kind), { ...options, client, tableName });

    const items = [];
    let ExclusiveStartKey;
    do {
      const page = await client.send(new ScanCommand({ TableName: tableName, ExclusiveStartKey }));
      items.push(...page.Items);
      ExclusiveStartKey = page.LastEvaluatedKey;
    } while (ExclusiveStartKey);
    const piecesOf = ({ recordId }) =>
      items
        .filter(({ pk }) => pk.S.startsWith(`piece:${recordId?.S}:`))
        .sort((a, b) => a.pk.S.localeCompare(b.pk.S));
    const values = items.flatMap((item) => [
      ...Object.values(item).map(({ S = '', B = S }) => Buffer.from(B)),
      Buffer.concat(piecesOf(item).map(({ bytes }) => bytes.B)),
    ]);
    // Compressed data could start anywhere in a header.
    const unpacked = values.flatMap((value) =>
      Array.from({ length: value.length > 73 ? 80 : 1 }, (_, start) => {
        try {
          return brotliDecompressSync(value.subarray(start), { finishFlush: 1 });
        } catch {
          return value.subarray(0, 0);
        }
      }),
    );
    const all = Buffer.concat([...values, ...unpacked]);
    return { items, kinds: Object.keys(KINDS).filter((kind) => all.includes(markerOf(kind))) };
  }

  test('finds every kind of result without the option, and none with it', async () => {
    const [plain, encrypted] = [await kindsFoundWith({}), await kindsFoundWith({ encryptWith: KEY })];
    expect(plain.kinds).toEqual(Object.keys(KINDS));
    expect(encrypted.kinds).toEqual([]);
    expect(encrypted.items).toHaveLength(plain.items.length);
    for (const item of encrypted.items) expect(item.bytes).toBeDefined();
  }, 60_000);
});

describe('a record', () => {
  const withKey = (op, respond = created, more = {}) => op.instance(respond, { encryptWith: KEY, ...more });
  const sizeOf = (item) =>
    Object.entries(item).reduce((sum, [name, { S, B, N }]) => sum + name.length + (S ?? B ?? N).length, 0);

  test.each([
    ['a small response', 'é😀\uD800', undefined],
    ['one that compresses', 'refund '.repeat(50_000), undefined],
    ['one that just fits an item', noise(528_000), undefined],
    ['one just over an item', noise(536_000), '2'],
  ])('%s replays on another instance, with no more calls than in plain', (_, body, pieces) =>
    withProxy(async (proxy) => {
      const run = async (options) => {
        const op = operation();
        const send = () => op.instance(() => ok(body), { ...options, client: proxy.client })();
        await send();
        expect((await send()).body === body).toBe(true);
        expect(op.kinds()).toEqual(['ran', 'replayed']);
        return [await op.item(), proxy.calls.splice(0).map((call) => call.step)];
      };
      const [[plain, plainCalls], [item, calls]] = [await run({}), await run({ encryptWith: KEY })];
      expect(calls).toEqual(plainCalls);
      expect([item.formatVersion.N, item.pieces?.N]).toEqual(['3', pieces]);
      expect(sizeOf(item) - sizeOf(plain)).toBeLessThanOrEqual(100);
    }),
  );

  test('the longest pk, with a list of steps, still has room for a response', async () => {
    const op = operation();
    const respond = async (_, ctx) => {
      for (const label of ['a', 'b']) await step(ctx, label.repeat(2950), () => 1);
      return ok(noise(532_000));
    };
    const send = withKey(op, respond, { org: 'o'.repeat(2000) });
    await send();
    expect((await send()).body).toHaveLength(532_000);
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  });

  test('gets the 503 wherever one byte of it is changed, and never a second run', async () => {
    const op = operation();
    const send = withKey(op, () => ok('x'));
    const first = await send();
    const item = await op.item();
    const flipped = (index) => ({ B: item.bytes.B.map((byte, at) => (at === index ? byte ^ 1 : byte)) });
    const other = (text) => ({ S: (text[0] === 'a' ? 'b' : 'a') + text.slice(1) });
    const changes = [
      ...[0, 1, 8, 9, 40, 41, 72, 73, 80, item.bytes.B.length - 1].map((index) => ({
        bytes: flipped(index),
      })),
      ...[1, 72, 73, 89, -1].map((end) => ({ bytes: { B: item.bytes.B.subarray(0, end) } })),
      { recordId: other(item.recordId.S) },
      { fingerprint: other(item.fingerprint.S) },
      { canonical: item.fingerprint },
      { formatVersion: { N: '1' } },
      { pieces: { N: '1' } },
    ];
    for (const change of changes) {
      await putItem({ ...item, ...change });
      expect([change, refusalOf(await send())]).toEqual([change, UNAVAILABLE]);
    }
    await putItem(item);
    expect(await send()).toEqual(replayOf(first));
    expect(refusalOf(await send({ body: 'another' }))).toEqual(REUSED);
    expect(op.runs).toBe(1);
  });

  test('that is copied to another key gets the 503 there, for any body', async () => {
    const [op, other] = [operation(), operation()];
    await withKey(op)();
    await putItem({ ...(await op.item()), pk: { S: other.pk } });
    expect(refusalOf(await withKey(other)())).toEqual(UNAVAILABLE);
    expect(refusalOf(await withKey(other)({ body: 'another' }))).toEqual(UNAVAILABLE);
    expect(other.runs).toBe(0);
  });

  test("with another record's piece, or with its own out of order, gets the 503", async () => {
    const [op, other] = [operation(), operation()];
    for (const each of [op, other]) await withKey(each, () => ok(LARGE))();
    const pieceOf = async (each, index) => getItem(`piece:${(await each.item()).recordId.S}:${index}`);
    const own = await pieceOf(op, 0);
    for (const { bytes } of [await pieceOf(other, 0), await pieceOf(op, 1)]) {
      await putItem({ ...own, bytes });
      expect(refusalOf(await withKey(op)())).toEqual(UNAVAILABLE);
    }
    expect(op.runs).toBe(1);
  });

  test('that no key opens gets the 503 until it expires, and the log has the id of its key', async () => {
    const op = operation();
    await withKey(op)();
    const keyId = Buffer.from((await op.item()).bytes.B).toString('hex', 1, 9);
    const instances = [{}, { encryptWith: 'none' }, { encryptWith: OTHER_KEY }].map((options) =>
      op.instance(created, options),
    );
    for (const send of instances) expect(refusalOf(await send())).toEqual(UNAVAILABLE);
    expect(logged(op.key).filter((line) => line.includes(keyId))).toHaveLength(3);
    await op.age(86_402_000);
    expect((await instances[0]()).headers).toEqual({ 'X-Run': '2' });
  });

  test('with no response gives its 410 to an instance with any key or none', async () => {
    const op = operation();
    await withKey(op, created, { storeAs: () => undefined })();
    for (const send of [withKey(op), op.instance()]) expect(refusalOf(await send())).toEqual(GONE);
  });

  test('whose pieces cannot be written gives the 410', () =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail('piece', () => errorReply(400, 'ValidationException'), Infinity);
      expect((await withKey(op, () => ok(LARGE), { client: proxy.client })()).statusCode).toBe(201);
      expect(refusalOf(await withKey(op)())).toEqual(GONE);
    }));
});
