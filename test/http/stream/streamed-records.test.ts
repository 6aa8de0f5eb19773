// What is stored of a stream.
import { once } from 'node:events';
import { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { describe, expect, jest, test } from '@jest/globals';
import { callStreaming } from '../../../testing/index.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, client, GONE, refusalOf, replayOf, UNKNOWN, until } from '../../support/harness.ts';
import { seeded } from '../../support/random.ts';
import { loadRelease } from '../../support/releases.ts';
import { HEAD, says, streamedOperation, withHead } from '../../support/streams.ts';

const logged = captureLogs();
const PRELUDE_TYPE = 'application/vnd.awslambda.http-integration-response';
const NULS = '\0'.repeat(8);
const CREATED = { statusCode: 201, headers: { Location: '/1' } };
const BY_HAND = `${JSON.stringify(CREATED)}${NULS}body`;
const typed = (type, body) => ({ statusCode: 200, headers: { 'Content-Type': type }, body });
const byHand = (type, text) => (stream) => {
  stream.setContentType(type);
  return pipeline(text.split(''), stream);
};

test.each([
  ["end('body') alone", (stream) => withHead(stream, CREATED).end('body'), { ...CREATED, body: 'body' }],
  ['end() alone', (stream) => withHead(stream, CREATED).end(), { ...CREATED, body: '' }],
  ['nothing at all', (stream) => stream.end(), typed('application/octet-stream', '')],
  [
    'a prelude with no status',
    (stream) => withHead(stream, {}).end('a'),
    { statusCode: 200, headers: {}, body: 'a' },
  ],
  ['a prelude by hand', byHand(PRELUDE_TYPE, BY_HAND), { ...CREATED, body: 'body' }],
  ['the same under another type', byHand('text/plain', BY_HAND), typed('text/plain', BY_HAND)],
  [
    'NULs and a byte-order mark',
    (stream) => withHead(stream).end(`\uFEFF${NULS}`),
    { ...HEAD, body: `\uFEFF${NULS}` },
  ],
  ['an object', (stream) => withHead(stream).write({ a: 1 }) && stream.end(), { ...HEAD, body: '{"a":1}' }],
  [
    'a prelude that claims base64',
    (stream) => withHead(stream, { ...HEAD, isBase64Encoded: true }).end('YQ=='),
    { ...HEAD, body: 'YQ==' },
  ],
])('%s replays as it was first sent', async (_, respond, expected) => {
  const op = streamedOperation();
  expect(await op.streaming(respond)()).toMatchObject(expected);
  expect([await op.streaming(respond)(), op.runs]).toEqual([replayOf(expected), 1]);
});

test.each([1, 2, 3, 4, 5, 6])(
  'any bytes replay, in any chunks, from one reused buffer (seed %i)',
  async (seed) => {
    const random = seeded(seed);
    const text = Array.from({ length: 3000 }, () => random.pick(['a', '\0', '"', 'é', '€', '😀'])).join('');
    const bytes = seed % 2 ? Buffer.from(text) : Buffer.from(text).reverse();
    const op = streamedOperation();
    const respond = async (stream) => {
      const buffer = new Uint8Array(300);
      withHead(stream);
      for (let at = 0; at < bytes.length; ) {
        const length = bytes.copy(buffer, 0, at, at + random.between(0, 300));
        at += length;
        await new Promise((written) => stream.write(buffer.subarray(0, length), written));
      }
      stream.end();
    };
    for (const isStalled of [true, false]) {
      const call = op.streaming(respond).start({}, { isStalled });
      await until(() => op.outcomes.length > 0);
      call.readOn();
      await call.done;
      expect(call.bytes().equals(bytes)).toBe(true);
    }
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  },
);

test.each([
  ['never ends', '{}'],
  ['is not JSON', `{${NULS}`],
])('a prelude that %s is not replayed as a body, and the handler does not run again', async (_, text) => {
  const op = streamedOperation();
  const send = op.streaming(byHand(PRELUDE_TYPE, text));
  await send();
  await until(() => op.outcomes.length > 0);
  expect([refusalOf(await send()), op.runs]).toEqual([GONE, 1]);
});

test.each([
  [false, undefined],
  [true, 'a=1'],
])(
  'with replayCookies: %s, the first caller gets its cookie, and a retry %s',
  async (replayCookies, cookie) => {
    const op = streamedOperation();
    const { handler } = op.streaming((stream) => withHead(stream, { ...HEAD, cookies: ['a=1'] }).end(), {
      replayCookies,
    });
    const send = async () => (await callStreaming(handler, event(op.key), context())).headers['Set-Cookie'];
    expect([await send(), await send()]).toEqual(['a=1', cookie]);
  },
);

describe('between handlers', () => {
  test.each(['0.1.0', '0.2.0', '0.3.0'])('a buffered handler of %s replays a stream', async (version) => {
    const op = streamedOperation();
    const first = await op.streaming()();
    const { wrap } = await loadRelease(version);
    const retry = await wrap(async () => ({ statusCode: 500 }), { client })(event(op.key), context());
    expect(retry).toEqual({ ...replayOf(first), isBase64Encoded: false });
  });

  test('a buffered handler replays bytes in base64', async () => {
    const op = streamedOperation();
    await op.streaming((stream) => withHead(stream).end(Uint8Array.of(0xff)))();
    expect(await op.instance()()).toEqual(replayOf({ ...HEAD, body: '/w==', isBase64Encoded: true }));
  });

  test.each([
    [
      { ...CREATED, body: 'w6k=', isBase64Encoded: true },
      { ...CREATED, body: 'é' },
    ],
    [{ statusCode: 204 }, { statusCode: 204, body: '' }],
    [{ id: 1 }, typed('application/json', '{"id":1}')],
    ['text', typed('application/json', 'text')],
    [undefined, typed('application/json', 'null')],
  ])('a streaming handler replays the buffered %j', async (result, expected) => {
    const op = streamedOperation();
    await op.instance(() => result)();
    expect(await op.streaming()()).toEqual(replayOf(expected));
  });
});

describe('shouldStore and storeAs', () => {
  test('get the whole response, and only the retry gets the edit', async () => {
    const shouldStore = jest.fn(() => true);
    const storeAs = jest.fn((response) => ({ ...response, body: 'edited' }));
    const send = streamedOperation().streaming(says, { shouldStore, storeAs });
    const whole = { ...HEAD, body: 'run 1, done' };
    expect([await send(), await send()]).toEqual([whole, replayOf({ ...HEAD, body: 'edited' })]);
    for (const option of [shouldStore, storeAs])
      expect(option.mock.calls).toEqual([[{ ...whole, isBase64Encoded: false }]]);
  });

  test.each([
    [200, {}, 'replays'],
    [500, {}, 'runs'],
    [200, { shouldStore: () => false }, 'runs'],
    [200, { shouldStore: () => false, atMostOnce: true }, UNKNOWN],
    [500, { atMostOnce: true }, UNKNOWN],
    [400, { shouldStore: () => false, atMostOnce: true }, 'runs'],
  ])(
    'a %i with an error event, under %j, ends cleanly; the retry: %s',
    async (statusCode, options, expected) => {
      const op = streamedOperation();
      const body = 'event: error\n\n';
      const send = op.streaming((stream) => withHead(stream, { ...HEAD, statusCode }).end(body), options);
      expect(await send()).toEqual({ ...HEAD, statusCode, body });
      const retry = await send();
      expect(retry.statusCode === 410 ? refusalOf(retry) : ['replays', 'runs'][op.runs - 1]).toEqual(
        expected,
      );
    },
  );
});

describe('size', () => {
  const MB = 1024 * 1024;
  const writes =
    (megabytes, progress = {}, statusCode = 200) =>
    async (stream) => {
      withHead(stream, { ...HEAD, statusCode });
      for (progress.bytes = 0; progress.bytes < megabytes * MB; progress.bytes += MB / 4)
        if (!stream.write(Buffer.alloc(MB / 4, 'abc'))) await once(stream, 'drain');
      stream.end();
    };

  test('below the limit, a caller that stops reading does not hold up the record', async () => {
    const op = streamedOperation();
    const first = op.streaming(writes(5.75)).start({}, { isStalled: true });
    await until(() => op.outcomes.length > 0);
    expect([first.bytes().length, (await op.streaming()()).body.length]).toEqual([MB / 4, 5.75 * MB]);
    first.readOn();
    expect((await first.done).body.length).toBe(5.75 * MB);
  });

  test('beyond it, the caller sets the pace and gets everything, no option is asked, and retries get the 410', async () => {
    const op = streamedOperation();
    const option = jest.fn(() => false);
    const progress = {};
    const first = op
      .streaming(writes(9, progress), { shouldStore: option, storeAs: option })
      .start({}, { isStalled: true });
    await until(() => progress.bytes >= 6 * MB);
    expect([progress.bytes, op.outcomes]).toEqual([6 * MB, []]);
    first.readOn();
    expect([(await first.done).body.length, first.hasEnded]).toEqual([9 * MB, true]);
    expect([refusalOf(await op.streaming()()), option.mock.calls, op.runs]).toEqual([GONE, [], 1]);
    expect(logged(op.key).join()).toContain('over 6 MB');
  });

  test('across it, a handler can fill one buffer again after each write', async () => {
    const letters = [...'abcdefghi'];
    const respond = async (stream) => {
      const buffer = Buffer.alloc(MB);
      for (const letter of letters)
        await new Promise((written) => stream.write(buffer.fill(letter), written));
      stream.end();
    };
    // The local stream copies at once if it can, so this one holds each chunk for a while, as a socket does.
    const sent = [];
    const write = (chunk, _encoding, done) => setImmediate(() => done(void sent.push(String(chunk))));
    const stream = new Writable({ write, highWaterMark: 16 * MB });
    const op = streamedOperation();
    await Promise.all([
      op.streaming(respond).handler(event(op.key), stream, context()),
      once(stream, 'finish'),
    ]);
    expect(sent.join('') === letters.map((letter) => letter.repeat(MB)).join('')).toBe(true);
  });

  test('beyond it, a 500 still frees the key', async () => {
    const op = streamedOperation();
    await op.streaming(writes(7, {}, 500), { shouldStore: () => true })();
    expect([op.kinds(), await op.item()]).toEqual([['freed'], undefined]);
  });

  test('beyond it in one chunk, a 500 in a prelude by hand still frees the key', async () => {
    const op = streamedOperation();
    await op.streaming((stream) => {
      stream.setContentType(PRELUDE_TYPE);
      stream.end(`{"statusCode":500}${NULS}${'a'.repeat(7 * MB)}`);
    })();
    expect([op.kinds(), await op.item()]).toEqual([['freed'], undefined]);
  });

  test("beyond it, a runtime's stream that closes lets the handler finish", async () => {
    const op = streamedOperation();
    const progress = {};
    const first = op.streaming(writes(7, progress)).start({}, { isStalled: true });
    await until(() => progress.bytes >= 6 * MB);
    first.stream.destroy();
    await first.done;
    expect([progress.bytes, op.kinds()]).toEqual([7 * MB, ['ran']]);
  });
});
