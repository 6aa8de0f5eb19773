// The options resumeStream and idleTimeoutMs, against a server that breaks its streams where the test says.
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterEach, describe, expect, test } from '@jest/globals';
import { IdempotentFetchError, idempotentFetch } from '../../client/idempotent-fetch.ts';
import { listen } from '../../local/listen.ts';

const SSE = 'text/event-stream';
const RESUME = { resumeStream: true, baseDelayMs: 1 };
const MB = 1024 * 1024;

const whole =
  (body, status = 200, type = SSE) =>
  (response) =>
    response.writeHead(status, { 'Content-Type': type }).end(body);
/** It stays open until the test's reader has had all of it, or at once if that reader has had more. */
const partial =
  (body) =>
  (response, { received, breakAt }) => {
    response.writeHead(200, { 'Content-Type': SSE, 'X-First': 'yes' }).write(body);
    if (received >= body.length) response.socket.end();
    else breakAt(body.length, response);
  };

let server;
afterEach(() => server.close().closeAllConnections());

async function serving(...replies) {
  let open;
  const peer = {
    seen: [],
    closed: 0,
    received: 0,
    breakAt: (length, response) => {
      open = { length, response };
    },
    break: () => open.response.destroy(),
    post: (options = RESUME, init = {}) =>
      idempotentFetch(peer.url, { method: 'POST', body: 'hi', ...init }, options),
    async read(response) {
      const chunks = [];
      try {
        for await (const chunk of response.body) {
          chunks.push(Buffer.from(chunk));
          peer.received += chunk.length;
          // A caller may do as it likes with what it was given.
          chunk.fill(0);
          if (peer.received === open?.length) peer.break();
        }
        return { body: String(Buffer.concat(chunks)) };
      } catch (error) {
        return { body: String(Buffer.concat(chunks)), error };
      }
    },
  };
  server = createServer(async (request, response) => {
    peer.seen.push([request.headers['idempotency-key'], await text(request)]);
    response.on('close', () => peer.closed++);
    replies[Math.min(peer.seen.length, replies.length) - 1](response, peer);
  });
  peer.url = `http://127.0.0.1:${await listen(server, 0)}/`;
  return peer;
}

test('each byte is read once, wherever the streams break and whatever is retried in between', async () => {
  const body = Buffer.from('data: héllo\n\ndata: wörld\n\n');
  const upTo = (length) => partial(body.subarray(0, length));
  const peer = await serving(upTo(8), upTo(3), whole('', 429), upTo(20), whole(body));
  const response = await peer.post();
  expect([response.status, response.url, response.headers.get('X-First')]).toEqual([200, peer.url, 'yes']);
  expect(await peer.read(response)).toEqual({ body: String(body) });
  expect(peer.seen).toEqual(Array(5).fill([expect.stringMatching(peer.seen[0][0]), 'hi']));
});

test('a stream that breaks after its last byte ends cleanly', async () => {
  const peer = await serving(partial('one'), whole('one'));
  expect(await peer.read(await peer.post())).toEqual({ body: 'one' });
});

test.each([
  ['by default', { baseDelayMs: 1 }, {}],
  ['with no key', RESUME, { method: 'PUT' }],
])('%s, nothing is sent again', async (_, options, init) => {
  const peer = await serving(partial('one'), whole('one two'));
  const { body, error } = await peer.read(await peer.post(options, init));
  expect([body, error.name, peer.seen.length]).toEqual(['one', 'TypeError', 1]);
});

test.each([
  ['other bytes', whole('onx two'), 'other bytes'],
  ['fewer bytes', whole('on'), 'other bytes'],
  ['another status', whole('one two', 201), 'a 201'],
  ['no body', whole('', 204), 'a 204'],
  ['a refusal', whole('{}', 410, 'application/json'), 'a 410'],
  ['another type', whole('one two', 200, 'text/plain'), 'text/plain'],
])('an answer with %s fails the body, and none of it is handed on', async (_, reply, message) => {
  const peer = await serving(partial('one'), reply);
  const { body, error } = await peer.read(await peer.post());
  expect(error).toBeInstanceOf(IdempotentFetchError);
  expect([body, error.key, peer.seen.length]).toEqual(['one', peer.seen[0][0], 2]);
  expect(error.message).toContain(message);
});

test('the attempts before the stream and after it count together', async () => {
  const peer = await serving(whole('', 503), partial('one'));
  const { body, error } = await peer.read(await peer.post({ ...RESUME, maxAttempts: 3 }));
  expect(error).toBeInstanceOf(IdempotentFetchError);
  expect([body, peer.seen.length]).toEqual(['one', 3]);
});

test.each([
  ['at 6 MB resumes', [partial, whole], 6 * MB, 2, undefined],
  ['past 6 MB fails', [partial, whole], 6 * MB + 1, 1, 'IdempotentFetchError'],
  ['nowhere can be longer', [whole], 7 * MB, 1, undefined],
])('a stream that breaks %s', async (_, replies, length, requests, name) => {
  const peer = await serving(...replies.map((reply) => reply(Buffer.alloc(length, 'abc'))));
  const { body, error } = await peer.read(await peer.post());
  expect([body.length, peer.seen.length, error?.name]).toEqual([length, requests, name]);
});

test.each([
  ['an abort', 'while it reads'],
  ['a cancel', 'while it reads'],
  ['an abort', 'in the pause'],
  ['a cancel', 'in the pause'],
])('%s %s closes the connection, and sends nothing more', async (how, when) => {
  const peer = await serving(partial('one'), whole('one two'));
  const controller = new AbortController();
  const response = await peer.post({ ...RESUME, baseDelayMs: 400 }, { signal: controller.signal });
  const reader = response.body.getReader();
  await reader.read();
  const pending = reader.read().catch((error) => error);
  if (when === 'in the pause') peer.break();
  await sleep(20);
  if (how === 'an abort') controller.abort('enough');
  else await reader.cancel();
  expect(await pending).toEqual(how === 'an abort' ? 'enough' : { done: true });
  await sleep(450);
  expect([peer.seen.length, peer.closed]).toEqual([1, 1]);
});

test('resumeStream takes only true or false', async () => {
  const peer = await serving(whole(''));
  await expect(peer.post({ resumeStream: 1 })).rejects.toThrow('"resumeStream" option');
});

describe('idleTimeoutMs', () => {
  const IDLE = { idleTimeoutMs: 200 };
  const silent =
    (body, type = SSE) =>
    (response) =>
      response.writeHead(200, { 'Content-Type': type }).write(body);
  const closes = async (peer, count) => {
    while (peer.closed < count) await sleep(5);
  };

  test('with resumeStream, each silent connection is closed and replaced', async () => {
    const peer = await serving(silent('one'), silent('one two'), whole('one two three'));
    expect(await peer.read(await peer.post({ ...RESUME, ...IDLE }))).toEqual({ body: 'one two three' });
    await closes(peer, 3);
  });

  test('when the attempts are used up, the timeout is the cause', async () => {
    const peer = await serving(silent('one'));
    const { error } = await peer.read(await peer.post({ ...RESUME, ...IDLE, maxAttempts: 2 }));
    expect([error.name, error.cause.name, peer.seen.length]).toEqual([
      'IdempotentFetchError',
      'TimeoutError',
      2,
    ]);
  });

  test.each([
    ['without resumeStream', IDLE, {}],
    ['with no key', { ...RESUME, ...IDLE }, { method: 'PUT' }],
  ])('%s, the body fails with a TimeoutError', async (_, options, init) => {
    const peer = await serving(silent('one'));
    const response = await peer.post(options, init);
    const { body, error } = await peer.read(response);
    expect([response.url, body, error.name, peer.seen.length]).toEqual([peer.url, 'one', 'TimeoutError', 1]);
    await closes(peer, 1);
  });

  test.each([
    ['the time between reads', SSE, 300, 0],
    ['a body of another type', 'text/plain', 0, 300],
  ])('does not limit %s', async (_, type, pauseMs, silenceMs) => {
    let open;
    const peer = await serving((response) => {
      open = response;
      silent('one', type)(response);
    });
    const reader = (await peer.post(IDLE, { method: 'PUT' })).body.getReader();
    await reader.read();
    await sleep(pauseMs);
    setTimeout(() => open.end('two'), silenceMs);
    expect(String(Buffer.from((await reader.read()).value))).toBe('two');
  });

  test.each(['an abort', 'a cancel'])('%s still ends a read, and closes the connection', async (how) => {
    const peer = await serving(silent('one'));
    const controller = new AbortController();
    const reader = (
      await peer.post({ idleTimeoutMs: 60_000 }, { signal: controller.signal })
    ).body.getReader();
    await reader.read();
    const pending = reader.read().catch((error) => error);
    await sleep(5);
    if (how === 'an abort') controller.abort('enough');
    else await reader.cancel();
    expect(await pending).toEqual(how === 'an abort' ? 'enough' : { done: true });
    await closes(peer, 1);
  });

  test.each([0, 1.5, '5', 2 ** 31])('refuses %j', async (idleTimeoutMs) => {
    const peer = await serving(whole(''));
    await expect(peer.post({ idleTimeoutMs })).rejects.toThrow('"idleTimeoutMs" option');
  });
});
