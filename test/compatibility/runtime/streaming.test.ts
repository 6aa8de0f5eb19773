// A streaming wrap under AWS's own runtime clients. An instance is killed the moment that its last stream ends.
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, test } from '@jest/globals';
import { event } from '../../support/events.ts';
import { GONE, operation, refusalOf, replayOf, until } from '../../support/harness.ts';
import { withProxy } from '../../support/proxy.ts';
import { invoke, runInstance } from './lambda.ts';

const HEAD = { statusCode: 201, headers: { 'X-Model': 'm' } };
const WHOLE = { ...HEAD, body: expect.stringMatching(/^[\w-]{36} done$/) };

function responseOf({ streamed, error }) {
  const [prelude, body] = streamed.split('\0'.repeat(8));
  return { ...JSON.parse(prelude), body, error: error?.errorMessage };
}

describe.each([3, 4])('under aws-lambda-ric %i', (version) => {
  const request = (op, script) => event(op.key, { via: 'REST API', script });
  const send = (op, script, options) => invoke(version, 'streaming.handler', request(op, script), options);
  async function sendAll(...events) {
    const { answers, output } = await runInstance(version, 'streaming.handler', events);
    expect(output).not.toContain('middy-idempotency-key');
    return answers.map(responseOf);
  }
  /** Gives the answer to come, once its first bytes have arrived. */
  async function start(op, script, options) {
    const { promise, resolve } = Promise.withResolvers();
    const onStream = (stream) => resolve(once(stream, 'data').then(() => stream));
    const answer = send(op, script, { ...options, onStream });
    return { answer, stream: await Promise.race([promise, answer]) };
  }

  test('a SIGKILL just after the end loses nothing', async () => {
    const op = operation();
    const first = responseOf(await send(op));
    expect([first, await op.state()]).toEqual([WHOLE, 'finished']);
    const [retry, reused] = await sendAll(request(op), { ...request(op), body: 'another' });
    expect(retry).toEqual(replayOf(first));
    expect(reused).toMatchObject({
      statusCode: 409,
      body: expect.stringContaining('idempotency_key_reused'),
    });
  });

  test('a failure after the first byte breaks the stream, and the same instance serves the retry', async () => {
    const op = operation();
    const broken = { ...HEAD, body: expect.stringMatching(/^[\w-]{36} ?$/), error: 'the model failed' };
    const scripts = [{ ending: 'throw' }, { ending: 'destroy' }, {}, {}];
    const answers = await sendAll(...scripts.map((script) => request(op, script)));
    expect(answers).toEqual([broken, broken, WHOLE, replayOf(answers[2])]);
  });

  test("end('body') keeps its status, and a throw long after the end leaves that end clean", async () => {
    const [a, b] = [operation(), operation()];
    const events = [
      request(a, { ending: 'only end' }),
      request(a),
      request(b, { ending: 'throw later' }),
      request(b),
    ];
    const [ended, replay, clean, again, unkeyed] = await sendAll(...events, request({}));
    expect([ended, replay]).toEqual([{ ...HEAD, body: expect.any(String) }, replayOf(ended)]);
    expect([clean, again, unkeyed]).toEqual([WHOLE, WHOLE, WHOLE]);
    expect(again.body).not.toBe(clean.body);
  });

  test("a handler that awaits finished(), as AWS's tutorial does, runs once", async () => {
    const op = operation();
    const [first, retry] = await sendAll(request(op, { ending: 'await finished' }), request(op));
    expect([first, retry]).toEqual([{ ...HEAD, body: expect.any(String) }, replayOf(first)]);
  });

  test('a duplicate in mid-stream waits, and gets all of it', async () => {
    const op = operation();
    const waitsFor = join(tmpdir(), op.key);
    const { answer } = await start(op, { waitsFor });
    // The first stream goes on only when the duplicate has met its claim, and is polling.
    await withProxy(async (proxy) => {
      const duplicate = send(op, {}, { env: { AWS_ENDPOINT_URL_DYNAMODB: proxy.url } });
      await until(() => proxy.steps().includes('poll'));
      writeFileSync(waitsFor, '');
      const first = responseOf(await answer);
      rmSync(waitsFor);
      expect([first, responseOf(await duplicate), (await duplicate).runs]).toEqual([
        WHOLE,
        replayOf(first),
        0,
      ]);
    });
  });

  test('a caller that has disconnected does not hold up the record', async () => {
    const op = operation();
    const crash = new AbortController();
    const { answer, stream } = await start(op, { repeats: 160_000 }, { signal: crash.signal });
    stream.pause();
    await until(async () => (await op.state()) === 'finished');
    crash.abort();
    expect((await answer).streamed).toBeUndefined();
    const retry = await send(op);
    const { body } = responseOf(retry);
    expect([retry.runs, body.length, body.slice(-4)]).toEqual([0, 160_000 * 37 + 4, 'done']);
  });

  test('past 6 MB the first caller gets everything, and a retry gets the 410', async () => {
    const op = operation();
    const events = [request(op, { repeats: 1000, chunks: 220 }), request(op)];
    const { answers } = await runInstance(version, 'streaming.handler', events);
    const [{ body, error }, retry] = answers.map(responseOf);
    expect([body === `${body.slice(0, 37).repeat(220_000)}done`, error]).toEqual([true, undefined]);
    expect(refusalOf(retry)).toEqual(GONE);
  });

  const SMALL_HEAP = { NODE_OPTIONS: '--max-old-space-size=200' };
  const hasRows = ({ body }, count) =>
    body.length === count * 20 && body.split('\n', count).every((row, index) => Number(row) === index);

  test('a million short rows arrive with a heap of 200 MB, whether or not the handler waits for a drain', async () => {
    const events = [false, true].map((ignoresDrain) => request(operation(), { rows: 1e6, ignoresDrain }));
    const { answers } = await runInstance(version, 'streaming.handler', events, { env: SMALL_HEAP });
    expect(answers.map(responseOf).map((answer) => [hasRows(answer, 1e6), answer.error])).toEqual(
      Array(2).fill([true, undefined]),
    );
  });

  test('a caller that is slow to read 290,000 rows does not hold up the record, and gets them all', async () => {
    const op = operation();
    const { answer, stream } = await start(op, { rows: 290_000 }, { env: SMALL_HEAP });
    stream.pause();
    await until(async () => (await op.state()) === 'finished');
    stream.resume();
    expect([hasRows(responseOf(await answer), 290_000), (await op.item()).pieces]).toEqual([true, undefined]);
  });

  test('a timeout stores nothing, and the retry runs once the lease is over', async () => {
    const op = operation();
    const timeout = new AbortController();
    const { answer } = await start(op, { waitsFor: join(tmpdir(), op.key) }, { signal: timeout.signal });
    timeout.abort();
    await answer;
    const early = await send(op, {}, { timeoutMs: 2000 });
    expect([responseOf(early).statusCode, early.runs]).toEqual([429, 0]);
    await op.endLease();
    expect(responseOf(await send(op))).toEqual(WHOLE);
  });

  test('a wrap inside streamifyResponse says where it belongs, before anything runs', async () => {
    const op = operation();
    const errorMessage = expect.stringContaining('put wrap around the whole chain');
    expect(await invoke(version, 'streaming.inside', request(op))).toMatchObject({
      error: { errorMessage },
      runs: 0,
    });
    expect(await op.item()).toBeUndefined();
  });
});
