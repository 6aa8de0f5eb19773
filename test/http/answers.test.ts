import { Readable } from 'node:stream';
import { describe, expect, test } from '@jest/globals';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  FORMS,
  GONE,
  IN_PROGRESS,
  operation,
  putItem,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  until,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

const logs = captureLogs();

describe.each(FORMS)('what the caller gets, through %s', (_, protect) => {
  test("a new key gets the handler's own response object", async () => {
    const response = created(1);
    expect(await operation(protect).instance(() => response)()).toBe(response);
  });

  test('a repeat gets the stored status, headers and body, on this instance and on another', async () => {
    const op = operation(protect);
    const send = op.instance();
    const first = await send();
    expect(await send()).toEqual(replayOf(first));
    expect(await op.instance()()).toEqual(replayOf(first));
    expect(op.kinds()).toEqual(['ran', 'replayed', 'replayed']);
    expect(op.runs).toBe(1);
  });

  test('an expired record counts as absent before it is swept, for any body', async () => {
    const op = operation(protect);
    await op.instance()();
    await op.age(DAY_MS - 60_000);
    expect(refusalOf(await op.instance()({ body: 'other' }))).toEqual(REUSED);
    await op.age(62_000);
    expect((await op.instance()({ body: 'other' })).headers).toEqual({ 'X-Run': '2' });
    expect(op.outcomes.at(-1).tookOver).toBe(false);
  });

  test('a duplicate waits for the running request, polling with reads, and replays it', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const first = await op.paused();
      const duplicate = op.instance(created, { client: proxy.client })();
      await until(() => proxy.calls.length >= 3);
      const response = await first.resume();
      expect(await duplicate).toEqual(replayOf(response));
      expect(proxy.steps().filter((step) => step !== 'poll')).toEqual(['claim']);
      expect(op.runs).toBe(1);
    }));

  test('25 simultaneous copies over five instances run once and all get that response', async () => {
    const op = operation(protect);
    const instances = Array.from({ length: 5 }, () => op.instance());
    const responses = await Promise.all(Array.from({ length: 25 }, (_, n) => instances[n % 5]()));
    expect(new Set(responses.map(({ statusCode, body }) => `${statusCode} ${body}`)).size).toBe(1);
    expect(op.runs).toBe(1);
  });

  test('a waiting duplicate runs the operation when the first request frees the key', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const first = await op.paused(() => ({ statusCode: 500 }));
      const duplicate = op.instance(created, { client: proxy.client })();
      await until(() => proxy.steps().includes('poll'));
      await first.resume();
      expect((await duplicate).headers).toEqual({ 'X-Run': '2' });
    }));

  test.each([
    ['waitMs runs out', { waitMs: 100 }, 30_000],
    ['half of the remaining time runs out', { waitMs: 600_000 }, 1600],
    ["concurrency is 'reject'", { concurrency: 'reject', waitMs: 600_000 }, 600_000],
  ])('a duplicate gets a 429 with Retry-After when %s', async (_, options, timeoutMs) => {
    const op = operation(protect);
    const first = await op.paused();
    const response = await op.instance(created, options)({}, context(timeoutMs));
    expect(refusalOf(response)).toEqual(IN_PROGRESS);
    expect(response.headers).toMatchObject({ 'Retry-After': '1', 'X-Should-Retry': 'true' });
    await first.resume();
    expect(op.runs).toBe(1);
  });

  test.each([{ method: 'PATCH' }, { path: '/refunds/2' }, { body: '{"cents": 500}' }])(
    'the same key with %j gets a 409, running, finished or cached',
    async (other) => {
      const op = operation(protect);
      const send = op.instance();
      const first = await op.paused();
      expect(refusalOf(await send(other))).toEqual(REUSED);
      await first.resume();
      expect(refusalOf(await send(other))).toEqual(REUSED);
      await send();
      expect(refusalOf(await send(other))).toEqual(REUSED);
      expect(op.runs).toBe(1);
    },
  );

  test.each(['', '   ', 'k'.repeat(129), 'clé', 'a\nb', 'a\tb', 'a\x7f'])(
    'the key %j gets a 400',
    async (key) => {
      const op = operation(protect);
      expect(refusalOf(await op.instance().handler(event(key), context()))).toEqual([
        400,
        'idempotency_key_invalid',
      ]);
      expect(op.runs).toBe(0);
    },
  );

  test('with `required`, a write with no key gets a 400 and a read passes', async () => {
    const op = operation(protect);
    const { handler } = op.instance(created, { required: true });
    expect(refusalOf(await handler(event(undefined), context()))).toEqual([400, 'idempotency_key_required']);
    expect(op.runs).toBe(0);
    expect((await handler(event(undefined, { method: 'GET' }), context())).statusCode).toBe(201);
  });

  test('a key with no org gets a 403, and the log names the option', async () => {
    const op = operation(protect);
    const response = await op.instance()({ org: null });
    expect(response.statusCode).toBe(403);
    expect(response.headers).toEqual({ 'Content-Type': 'application/json', 'X-Should-Retry': 'false' });
    expect(JSON.parse(response.body)).toEqual({
      error: {
        code: 'idempotency_org_missing',
        message: expect.stringContaining('Idempotency-Key'),
        request_id: 'gateway-id',
      },
    });
    expect(logs(op.key).map((line) => JSON.parse(line).message)).toEqual([
      expect.stringContaining('"org" option'),
    ]);
    expect(op.runs).toBe(0);
  });

  test.each([
    ['a Node stream', () => ({ statusCode: 200, body: Readable.from(['a']) })],
    ['a web stream', () => ({ statusCode: 200, body: new ReadableStream() })],
    ["a streaming adapter's", () => ({ meta: { statusCode: 200 }, stream: Readable.from(['a']) })],
    ['holding a stream deep inside', () => ({ parts: [{ file: new ReadableStream() }] })],
    ['a bare stream', () => Readable.from(['a'])],
    ['a Buffer', () => ({ statusCode: 200, body: Buffer.from('a') })],
    ['not JSON', () => ({ statusCode: 200, total: 1n })],
    ['over 6 MB', () => ({ statusCode: 200, body: 'é'.repeat(3_200_000) })],
  ])('a response that is %s reaches the first caller, and repeats get a 410', async (_, make) => {
    const op = operation(protect);
    const response = make();
    const send = op.instance(() => response);
    expect((await send()) === response).toBe(true);
    expect(refusalOf(await send())).toEqual(GONE);
    expect(refusalOf(await op.instance()())).toEqual(GONE);
    expect(op.runs).toBe(1);
  });

  test('a missing table gets a 503 with Retry-After, and only the log has the cause', async () => {
    const op = operation(protect);
    const response = await op.instance(created, { tableName: 'no-such-table' })();
    expect(refusalOf(response)).toEqual(UNAVAILABLE);
    expect(response.headers).toMatchObject({ 'Retry-After': '1', 'X-Should-Retry': 'true' });
    expect(response.body).not.toMatch(/table/i);
    expect(logs(op.key)).toEqual([expect.stringContaining('ResourceNotFoundException')]);
    expect(op.runs).toBe(0);
  });

  test('a denied call is not retried, and the log leaves out the signed request', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const message = 'The signature does not match.\nx-amz-security-token:SECRET';
      proxy.fail('any', () => errorReply(400, 'InvalidSignatureException', { message }), Infinity);
      expect(refusalOf(await op.instance(created, { client: proxy.client })())).toEqual(UNAVAILABLE);
      expect(proxy.steps()).toEqual(['claim']);
      expect(logs(op.key)).toEqual([expect.stringContaining('does not match')]);
      expect(logs('SECRET')).toEqual([]);
    }));

  test.each([
    ['a later format', { formatVersion: { N: '2' } }],
    ['no response', { json: undefined }],
    ['a damaged fingerprint', { fingerprint: { S: 'x' } }],
    ['damaged JSON', { json: { S: 'PRIVATE{' } }],
    ['damaged Brotli', { json: undefined, brotli: { B: Buffer.from('not brotli') } }],
    ['missing pieces', { json: undefined, pieces: { N: '2' } }],
  ])('a record with %s gets a 503 until it expires', async (_, damage) => {
    const op = operation(protect);
    await op.instance()();
    await putItem({ ...(await op.item()), ...damage });
    const send = op.instance();
    expect(refusalOf(await send())).toEqual(UNAVAILABLE);
    expect(refusalOf(await send())).toEqual(UNAVAILABLE);
    expect(logs('PRIVATE')).toEqual([]);
    expect(op.runs).toBe(1);
    await op.age(DAY_MS + 2000);
    expect((await send()).statusCode).toBe(201);
  });

  test.each([200, 204, 302, 400, 404, 409, 422])('a %i is stored', async (statusCode) => {
    const op = operation(protect);
    await op.instance(() => ({ statusCode }))();
    expect(await op.instance()()).toEqual(replayOf({ statusCode }));
  });

  test.each([307, 308, 401, 403, 408, 421, 423, 425, 429, 500, 503, '502'])(
    'a %j frees the key',
    async (statusCode) => {
      const op = operation(protect);
      const send = op.instance((run) => (run === 1 ? { statusCode } : created(run)));
      expect(await send()).toEqual({ statusCode });
      expect((await send()).headers).toEqual({ 'X-Run': '2' });
      expect(op.kinds()).toEqual(['freed', 'ran']);
    },
  );

  test.each([
    [{ statusCode: 409, headers: { 'retry-AFTER': 0 } }, 'freed'],
    [{ statusCode: 400, multiValueHeaders: { 'Retry-After': ['1'] } }, 'freed'],
    [{ statusCode: 409, headers: { 'Retry-After': undefined } }, 'ran'],
    [{ statusCode: 202, headers: { 'Retry-After': '1' } }, 'ran'],
  ])('Retry-After frees the key on a 4xx only: %j is %s', async (response, kind) => {
    const op = operation(protect);
    await op.instance(() => response)();
    expect(op.kinds()).toEqual([kind]);
  });

  test.each([
    new Error('no'),
    new Error('Timeout'),
    new DOMException('a call of its own', 'TimeoutError'),
    'text',
  ])('a throw (%s) frees the key and is rethrown as it was', async (error) => {
    const op = operation(protect);
    await expect(op.instance(() => Promise.reject(error))()).rejects.toBe(error);
    expect(await op.item()).toBeUndefined();
  });

  test('cookies reach the first caller only, unless replayCookies is set', async () => {
    const response = {
      statusCode: 200,
      cookies: ['a=crumb'],
      headers: { 'SET-cookie': 'b=crumb', Vary: 'Origin' },
      multiValueHeaders: { 'Set-Cookie': ['c=crumb'], Link: ['x', 'y'] },
    };
    const op = operation(protect);
    const send = op.instance(() => structuredClone(response));
    expect(await send()).toEqual(response);
    expect(await send()).toEqual(
      replayOf({ statusCode: 200, headers: { Vary: 'Origin' }, multiValueHeaders: { Link: ['x', 'y'] } }),
    );
    expect(JSON.stringify(await op.item())).not.toContain('crumb');

    const keeping = operation(protect);
    await keeping.instance(() => response, { replayCookies: true })();
    expect(await keeping.instance()()).toEqual(replayOf(response));
  });

  test.each([[undefined], [null], [''], ['text'], [0], [false], [[1]], [{ cookies: ['oat'], headers: {} }]])(
    'a result with no statusCode (%j) runs once and replays as it was',
    async (value) => {
      const op = operation(protect);
      expect(await op.instance(() => value)()).toBe(value);
      expect(await op.instance()()).toEqual(value ?? null);
      expect(op.runs).toBe(1);
    },
  );

  test('the event and the response are not changed, and what a caller does to them is not replayed', async () => {
    const op = operation(protect);
    const response = { statusCode: 200, cookies: ['a=b'], headers: { 'idempotent-replayed': 'false' } };
    const { handler } = op.instance(() => response);
    const sent = event(op.key);
    await handler(sent, context());
    expect(sent).toEqual(event(op.key));
    expect(response).toEqual({
      statusCode: 200,
      cookies: ['a=b'],
      headers: { 'idempotent-replayed': 'false' },
    });
    response.headers.Later = 'first';
    (await handler(sent, context())).headers.Later = 'second';
    expect(await handler(sent, context())).toEqual(replayOf({ statusCode: 200 }));
  });

  test("in 'race' mode simultaneous duplicates all run, and the first record is the one that replays", async () => {
    const op = operation(protect);
    const options = { concurrency: 'race' };
    const loser = await op.paused(created, options);
    expect(await op.item()).toBeUndefined();
    const winner = await op.instance(created, options)();
    expect((await loser.resume()).headers).toEqual({ 'X-Run': '1' });
    expect(await op.instance(created, options)()).toEqual(replayOf(winner));
    expect(refusalOf(await op.instance(created, options)({ body: 'other' }))).toEqual(REUSED);
    expect(op.runs).toBe(2);
    await op.age(DAY_MS + 2000);
    const again = await op.instance(created, options)();
    expect(await op.instance(created, options)()).toEqual(replayOf(again));
  });
});
