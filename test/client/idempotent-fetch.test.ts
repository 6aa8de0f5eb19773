import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { afterEach, expect, jest, test } from '@jest/globals';
import { IdempotentFetchError, idempotentFetch } from '../../client/idempotent-fetch.ts';
import { listen } from '../../local/listen.ts';

const POST = { method: 'POST', body: 'hello' };
const FAST = { baseDelayMs: 1 };
const drop = (response) => response.destroy();
const hang = () => {};
const breakOff = (response) =>
  response.writeHead(201, { 'Content-Length': 10 }).write('half', () => response.destroy());
const retryAfter = (value) => (response) => response.writeHead(429, { 'Retry-After': value }).end();

let server;
afterEach(() => {
  jest.restoreAllMocks();
  server.close().closeAllConnections();
});

/** Gives each reply in turn, and the last one from then on. */
async function serving(...replies) {
  const seen = [];
  server = createServer(async (request, response) => {
    const { method, headers } = request;
    seen.push({ method, key: headers['idempotency-key'], headers, body: String(await buffer(request)) });
    const reply = replies[Math.min(seen.length, replies.length) - 1];
    if (typeof reply === 'number') response.writeHead(reply).end(`attempt ${seen.length}`);
    else reply(response);
  });
  return { seen, url: `http://127.0.0.1:${await listen(server, 0)}/` };
}

/** Records the pauses between attempts, and skips them. */
function recordPauses() {
  const pauses = [];
  const real = setTimeout;
  jest.spyOn(globalThis, 'setTimeout').mockImplementation((callback, ms) => {
    if (ms === 35_000) return real(callback, ms);
    pauses.push(ms);
    return real(callback, 0);
  });
  return pauses;
}

test('a lost connection, a timeout, a broken body, a 429 and a 503 are retried under one key', async () => {
  const { url, seen } = await serving(drop, hang, breakOff, 429, 503, 201);
  const response = await idempotentFetch(url, POST, { ...FAST, maxAttempts: 9, attemptTimeoutMs: 1500 });
  expect([response.status, response.url, await response.text()]).toEqual([201, url, 'attempt 6']);
  expect(seen[0].key).toMatch(/^[0-9a-f]{32}$/);
  expect(seen).toEqual(Array(6).fill(seen[0]));
  await idempotentFetch(url, POST);
  expect(seen[6].key).not.toBe(seen[0].key);
});

test.each([200, 400, 401, 409, 410])('a %i is final', async (status) => {
  const { url, seen } = await serving(status);
  expect([(await idempotentFetch(url, POST)).status, seen.length]).toEqual([status, 1]);
});

test.each([
  [408, {}, 2],
  [409, { 'Retry-After': '0' }, 2],
  [400, { 'Retry-After': '0' }, 1],
  [400, { 'X-Should-Retry': 'true' }, 2],
  [503, { 'X-Should-Retry': 'false' }, 1],
  [409, { 'Retry-After': '0', 'X-Should-Retry': 'False' }, 1],
  [503, { 'X-Should-Retry': 'maybe' }, 2],
  [410, { 'X-Should-Retry': 'maybe' }, 1],
])('a %i with %j takes %i attempts', async (status, headers, attempts) => {
  const { url, seen } = await serving((response) => response.writeHead(status, headers).end(), 201);
  const response = await idempotentFetch(url, POST, FAST);
  expect([response.status, seen.length]).toEqual([attempts === 1 ? status : 201, attempts]);
});

test('a method in `methods` gets one key for all of its attempts', async () => {
  const { url, seen } = await serving(drop, breakOff, 200);
  const response = await idempotentFetch(url, { method: 'DELETE' }, { ...FAST, methods: ['delete'] });
  expect(await response.text()).toBe('attempt 3');
  expect(seen[0].key).toMatch(/^[0-9a-f]{32}$/);
  expect(seen).toEqual(Array(3).fill(seen[0]));
});

test("a POST that `methods` leaves out is sent once, unless it has the caller's key", async () => {
  const { url, seen } = await serving(drop, 503, 503, 201);
  const options = { ...FAST, methods: ['DELETE'] };
  await expect(idempotentFetch(url, POST, options)).rejects.toBeInstanceOf(IdempotentFetchError);
  expect((await idempotentFetch(url, POST, options)).status).toBe(503);
  await idempotentFetch(url, { ...POST, headers: { 'Idempotency-Key': 'mine' } }, options);
  expect(seen.map(({ key }) => key)).toEqual([undefined, undefined, 'mine', 'mine']);
});

test("only POST and PATCH get a key, and the caller's own is kept", async () => {
  const { url, seen } = await serving(200);
  for (const method of ['GET', 'PUT', 'DELETE', 'patch']) await idempotentFetch(url, { method });
  await idempotentFetch(new Request(url, { ...POST, headers: { 'IDEMPOTENCY-KEY': 'mine' } }));
  await idempotentFetch(new URL(url), POST, { header: 'X-Token' });
  expect(seen.map(({ key }) => key)).toEqual([
    undefined,
    undefined,
    undefined,
    expect.any(String),
    'mine',
    undefined,
  ]);
  expect([seen[3].method, seen[4].body, seen[5].headers['x-token']]).toEqual([
    'PATCH',
    'hello',
    expect.any(String),
  ]);
});

test.each([undefined, null])('a key header that was given %s counts as no key', async (value) => {
  const { url, seen } = await serving(200, 200, 503);
  const init = { ...POST, headers: { 'idempotency-key': value } };
  await idempotentFetch(url, init);
  await idempotentFetch(new Request(url, init));
  await idempotentFetch(url, init, { ...FAST, methods: ['DELETE'] });
  const made = expect.stringMatching(/^[0-9a-f]{32}$/);
  expect(seen.map(({ key }) => key)).toEqual([made, made, undefined]);
  expect(seen[1].key).not.toBe(seen[0].key);
});

const form = new FormData();
form.set('file', new Blob(['hello']), 'a.txt');

test.each([
  ['FormData', form],
  ['a stream', new Blob(['hello']).stream()],
  ['URLSearchParams', new URLSearchParams({ a: 'hello' })],
])('%s is sent as the same bytes and type each time', async (_, body) => {
  const { url, seen } = await serving(500, 200);
  await idempotentFetch(url, { method: 'POST', body }, FAST);
  expect(seen[0].body).toContain('hello');
  expect(seen[1]).toEqual(seen[0]);
});

test('after five attempts it returns the last response, having backed off with jitter', async () => {
  const { url } = await serving(503);
  const pauses = recordPauses();
  jest.spyOn(Math, 'random').mockReturnValueOnce(0).mockReturnValue(0.5);
  expect(await (await idempotentFetch(url, POST)).text()).toBe('attempt 5');
  expect(pauses).toEqual([250, 750, 1500, 3000]);
});

test('with no response at all, the error carries the key', async () => {
  const { url, seen } = await serving(drop);
  const error = await idempotentFetch(url, POST, FAST).catch((error) => error);
  expect(error).toBeInstanceOf(IdempotentFetchError);
  expect([error.key, seen.length]).toEqual([seen[0].key, 5]);
});

test('Retry-After is honoured, in seconds or as a date, and one beyond maxDelayMs ends the retries', async () => {
  jest.spyOn(Date, 'now').mockReturnValue(0);
  const { url } = await serving(
    retryAfter('7'),
    retryAfter(new Date(9000).toUTCString()),
    retryAfter('soon'),
    retryAfter('3600'),
  );
  const pauses = recordPauses();
  expect((await idempotentFetch(url, POST, { baseDelayMs: 0 })).headers.get('Retry-After')).toBe('3600');
  expect(pauses).toEqual([7000, 9000, 0]);
});

test.each([
  ['an attempt', hang, 'hello', 1],
  ['a pause', retryAfter('50'), 'hello', 1],
  ['a body that never ends', hang, new ReadableStream(), 0],
])('the signal stops %s', async (_, reply, body, requests) => {
  const controller = new AbortController();
  const abortSoon = () => setTimeout(() => controller.abort('enough'), 100);
  const { url, seen } = await serving((response) => abortSoon() && reply(response));
  if (requests === 0) abortSoon();
  await expect(idempotentFetch(url, { method: 'POST', body, signal: controller.signal })).rejects.toBe(
    'enough',
  );
  expect(seen).toHaveLength(requests);
});

test('a bad URL or option throws at once', async () => {
  const { url, seen } = await serving(200);
  await expect(idempotentFetch('not a url', POST)).rejects.toMatchObject({ name: 'TypeError' });
  await expect(idempotentFetch(url, POST, { maxAttempts: 0 })).rejects.toThrow('"maxAttempts" option');
  await expect(idempotentFetch(url, POST, { retries: 2 })).rejects.toThrow('no option "retries"');
  for (const methods of ['DELETE', [], [1], ['POST, PUT']]) {
    await expect(idempotentFetch(url, POST, { methods })).rejects.toThrow('"methods" option');
  }
  expect(seen).toEqual([]);
});

test('two calls with the same random state, as after a restore, get different keys', async () => {
  const { url, seen } = await serving(201);
  jest.spyOn(crypto, 'getRandomValues').mockImplementation((bytes) => bytes.fill(7));
  await Promise.all([idempotentFetch(url, POST), idempotentFetch(url, POST)]);
  expect(new Set(seen.map(({ key }) => key)).size).toBe(2);
});
