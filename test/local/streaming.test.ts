// Streaming handlers off Lambda: the awslambda entry, serve and callStreaming. None of these is wrapped.
import { once } from 'node:events';
import { request } from 'node:http';
import { describe, expect, jest, test } from '@jest/globals';
import '../../local/awslambda.ts';
import { serve } from '../../local/index.ts';
import { callStreaming } from '../../testing/index.ts';
import { captureLogs, until } from '../support/harness.ts';

const logged = captureLogs();
const { streamifyResponse, HttpResponseStream } = awslambda;
const PRELUDE_TYPE = 'application/vnd.awslambda.http-integration-response';
const HEAD = { statusCode: 201, headers: { 'content-type': 'text/plain' } };
const streaming = (work) => streamifyResponse(async (_event, stream, context) => work(stream, context));

async function withServer(handler, use) {
  const lines = [];
  const { url, stop } = await serve({ 'POST /chat': handler }, { log: (line) => lines.push(line) });
  try {
    return await use({ url: `${url}/chat`, post: () => fetch(`${url}/chat`, { method: 'POST' }), lines });
  } finally {
    await stop();
  }
}

const overHttp = (handler) =>
  withServer(handler, async ({ post }) => {
    const response = await post();
    const { status, headers } = response;
    return { statusCode: status, headers: Object.fromEntries(headers), body: await response.text() };
  });

test('the entry adds only what is missing from the global', async () => {
  const ours = awslambda;
  const load = async (global) => {
    globalThis.awslambda = global;
    await jest.isolateModulesAsync(() => import('../../local/awslambda.ts'));
    return awslambda;
  };
  try {
    const added = { streamifyResponse: expect.any(Function), HttpResponseStream: expect.any(Function) };
    expect(await load(undefined)).toEqual(added);
    expect(await load({ InvokeStore: 'of the SDK' })).toEqual({ InvokeStore: 'of the SDK', ...added });
    const runtime = { streamifyResponse: 'real', HttpResponseStream: 'real' };
    expect(await load({ ...runtime })).toEqual(runtime);
  } finally {
    globalThis.awslambda = ours;
  }
});

describe.each([
  ['serve', overHttp],
  ['callStreaming', (handler) => callStreaming(handler, {}, {})],
])('%s', (_, call) => {
  test('gives the status, the headers, and text that was split inside a character', async () => {
    const handler = streaming((stream) => {
      HttpResponseStream.from(stream, { ...HEAD, multiValueHeaders: { vary: ['a', 'b'] }, cookies: ['a=1'] });
      stream.write(Uint8Array.of(0xc3));
      stream.write('a9', 'hex');
      stream.write({ as: 'JSON' });
      setTimeout(() => stream.end('!'), 5);
    });
    const { statusCode, headers, body } = await call(handler);
    expect([statusCode, body]).toEqual([201, 'é{"as":"JSON"}!']);
    expect(Object.fromEntries(new Headers(headers))).toMatchObject({
      ...HEAD.headers,
      vary: 'a, b',
      'set-cookie': 'a=1',
    });
  });

  test('reads a prelude that is written by hand, but only under its content type', async () => {
    const bytes = `${JSON.stringify(HEAD)}${'\0'.repeat(8)}body`;
    const byHand = (type) =>
      streaming((stream) => {
        stream.setContentType(type);
        for (const character of bytes) stream.write(character);
        stream.end();
      });
    expect(await call(byHand(PRELUDE_TYPE))).toMatchObject({ ...HEAD, body: 'body' });
    expect(await call(byHand('text/plain'))).toMatchObject({ statusCode: 200, body: bytes });
  });

  test('loses the status of a stream that is only ended, as Lambda does', async () => {
    const handler = streaming((stream) => void HttpResponseStream.from(stream, HEAD).end('body'));
    expect(await call(handler)).toMatchObject({ statusCode: 200, body: 'body' });
  });

  test.each([
    ['a throw before the first byte', () => Promise.reject(new Error('no'))],
    ['a throw after it', (stream) => stream.write('a') && Promise.reject(new Error('no'))],
    ['a destroyed stream', (stream) => stream.write('a') && stream.destroy()],
    ['a stream destroyed and then ended', (stream) => stream.destroy().end()],
    ['a stream destroyed with an error', (stream) => stream.destroy(new Error('no'))],
    ['a content type that comes too late', (stream) => stream.write('a') && stream.setContentType('a/b')],
    [
      'a prelude that is not JSON',
      (stream) => {
        stream.setContentType(PRELUDE_TYPE);
        stream.end(`{${'\0'.repeat(8)}`);
      },
    ],
  ])('breaks on %s', async (_, work) => {
    await expect(call(streaming(work))).rejects.toBeDefined();
  });

  test('keeps a clean end when the handler throws after it, and logs the error', async () => {
    const message = `too late ${Math.random()}`;
    const handler = streaming((stream) => stream.end('all') && Promise.reject(new Error(message)));
    expect(await call(handler)).toMatchObject({ statusCode: 200, body: 'all' });
    expect(logged(message)).toHaveLength(1);
  });
});

test('serve passes bytes on as they come, and all that came before a failure', async () => {
  const read = Promise.withResolvers();
  const handler = streaming(async (stream) => {
    stream.write('one');
    await read.promise;
    stream.write('two');
    throw new Error('no');
  });
  await withServer(handler, async ({ url, lines }) => {
    const [response] = await once(request(url, { method: 'POST' }).end(), 'response');
    let body = '';
    response.on('data', (chunk) => {
      body += chunk;
      read.resolve();
    });
    await once(response, 'error');
    expect([body, lines]).toEqual(['onetwo', [expect.stringMatching(/^POST \/chat 200 failed/)]]);
  });
});

test('serve holds a handler back for a slow caller, and lets it go on when that caller leaves', async () => {
  let written = 0;
  const handler = streaming(async (stream) => {
    for (; written < 64; written++) if (!stream.write(Buffer.alloc(1 << 20))) await once(stream, 'drain');
    stream.end();
  });
  await withServer(handler, async ({ url, lines }) => {
    const [response] = await once(request(url, { method: 'POST' }).end(), 'response');
    expect(written).toBeLessThan(64);
    response.destroy();
    await until(() => lines.length > 0);
    expect([written, lines[0]]).toEqual([64, expect.stringMatching(/^POST \/chat 200 ran/)]);
  });
});

test.each([
  ['a buffered handler', async () => ({ statusCode: 200 })],
  ['no handler', undefined],
])('callStreaming says what it needs when it gets %s', async (_, handler) => {
  await expect(callStreaming(handler, {}, {})).rejects.toThrow(
    'takes a handler from awslambda.streamifyResponse',
  );
});
