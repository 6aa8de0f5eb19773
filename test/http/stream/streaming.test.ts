// When a streaming handler has succeeded, and what its caller and a retry get.
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import middy from '@middy/core';
import { commit, downstreamKey, idempotency, step, wrap } from '../../../lambda/wrap.ts';
import { callStreaming, crashTest, testContext } from '../../../testing/index.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  client,
  IN_PROGRESS,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
  until,
} from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { HEAD, says, startStream, streamedOperation, withHead } from '../../support/streams.ts';

const logged = captureLogs();
const failure = new Error('the model failed');
const fail = () => Promise.reject(failure);
const answer = (run) => ({ ...HEAD, body: `run ${run}, done` });

test('the first bytes pass at once, and a duplicate waits and then gets all of them', async () => {
  const op = streamedOperation();
  const goOn = Promise.withResolvers();
  const first = op
    .streaming(async (stream) => {
      withHead(stream).write('run 1, ');
      await goOn.promise;
      stream.end('done');
    })
    .start();
  await until(() => first.seen().body === 'run 1, ');
  await withProxy(async (proxy) => {
    const duplicate = op.streaming(says, { client: proxy.client }).start();
    await until(() => proxy.steps().includes('poll'));
    expect(duplicate.seen()).toEqual({ body: '' });
    expect(refusalOf(await op.streaming(says, { concurrency: 'reject' })())).toEqual(IN_PROGRESS);
    goOn.resolve();
    expect([await first.done, await duplicate.done]).toEqual([answer(1), replayOf(answer(1))]);
  });
  expect([op.runs, op.kinds()]).toEqual([1, ['refused', 'ran', 'replayed']]);
});

test.each([
  [undefined, 24_000, 200],
  [undefined, 26_000, 429],
  [5000, 6000, 429],
])('with waitMs: %s, a duplicate that has waited %i ms gets a %i', async (waitMs, waitedMs, status) => {
  const op = streamedOperation();
  const first = await op.paused(() => answer(1));
  const realNow = performance.now.bind(performance);
  await withProxy(async (proxy) => {
    proxy.fail('poll', (call) => {
      performance.now = () => realNow() + waitedMs;
      return call.deliver();
    });
    const duplicate = op.streaming(says, { client: proxy.client, waitMs })(
      {},
      { lambdaContext: context(120_000) },
    );
    await until(() => op.outcomes.length > 0 || proxy.calls.length > 2);
    await first.resume();
    expect((await duplicate).statusCode).toBe(status);
  }).finally(() => {
    performance.now = realNow;
  });
});

test('a stream that ends after the promise has resolved is recorded whole', async () => {
  const op = streamedOperation();
  const send = op.streaming((stream, run) => void setTimeout(says, 30, stream, run));
  expect([await send(), await send()]).toEqual([answer(1), replayOf(answer(1))]);
});

test('a stream that is destroyed with no error after its end has succeeded', async () => {
  const send = streamedOperation().streaming(async (stream, run) => {
    says(stream, run);
    await stream.finished();
    stream.destroy();
  });
  expect([await send(), await send()]).toEqual([answer(1), replayOf(answer(1))]);
});

describe('a failure', () => {
  const partly = (stream) => withHead(stream).write('part');
  test.each([
    ['a throw before the first byte', fail, ''],
    ['a rejection after it', (stream) => partly(stream) && fail(), 'part'],
    ['a rejection just after the end', (stream) => pipeline(['part'], withHead(stream)).then(fail), 'part'],
    ['a stream destroyed with an error', (stream) => partly(stream) && stream.destroy(failure), 'part'],
    [
      'a stream destroyed later, with none',
      (stream) => partly(stream) && setTimeout(() => stream.destroy(), 5),
      'part',
    ],
    [
      'a stream destroyed with an error after its end',
      (stream) => pipeline(['part'], withHead(stream)).then(() => stream.destroy(failure)),
      'part',
    ],
    ['a stream destroyed and then ended', (stream) => partly(stream) && stream.destroy().end(), 'part'],
    ['a write after the end', (stream) => partly(stream) && stream.end().write('more'), 'part'],
  ])('%s frees the key, and then breaks the stream', async (_, respond, body) => {
    const op = streamedOperation();
    const call = op.streaming(respond).start();
    expect(await call.done).toMatchObject({ body, error: expect.anything() });
    // The runtime ends the process if its own stream is destroyed with an error.
    expect([call.hasEnded, call.stream.errored, await op.item()]).toEqual([false, null, undefined]);
    expect([await op.streaming()(), op.kinds()]).toEqual([answer(2), ['freed', 'ran']]);
  });

  test('of the stream alone keeps the key for as long as the handler works', async () => {
    const op = streamedOperation();
    const goOn = Promise.withResolvers();
    const first = op.streaming((stream) => stream.destroy(failure) && goOn.promise)();
    await until(() => op.runs === 1);
    expect(refusalOf(await op.streaming(says, { waitMs: 100 })())).toEqual(IN_PROGRESS);
    goOn.resolve();
    expect([(await first).error, await op.item()]).toEqual([failure, undefined]);
  });

  test('just after the end is not passed on as an end while the key is freed', () =>
    withProxy(async (proxy) => {
      proxy.fail('release', (release) => sleep(300).then(release.deliver));
      const respond = (stream) => withHead(stream).end('part') && fail();
      const call = streamedOperation().streaming(respond, { client: proxy.client }).start();
      expect([(await call.done).error, call.hasEnded]).toEqual([failure, false]);
    }));

  test('stops what the handler left running from reaching the caller', async () => {
    const op = streamedOperation();
    let left;
    const respond = (stream) => {
      left = stream;
      return fail();
    };
    const call = op.streaming(respond, { onOutcome: () => says(left, 1) })();
    expect(await call).toEqual({ body: '', error: failure });
  });

  const pipes = (chunks, stream) => pipeline(chunks, withHead(stream));
  async function writes(chunks, stream) {
    withHead(stream);
    for await (const chunk of chunks) if (!stream.write(chunk)) await once(stream, 'drain');
  }
  test.each([
    ['pipes', pipes, 'part'],
    ['waits for a drain', writes, 'part'],
    ['is held up by a slow caller', pipes, 'a'.repeat(7e6)],
  ])('of one step lets another that %s finish, unseen by the caller', async (_, send, start) => {
    const op = streamedOperation();
    const [started, failed] = [Promise.withResolvers(), Promise.withResolvers()];
    const isStalled = start.length > 6e6;
    let asked = 0;
    async function* model() {
      asked++;
      yield 'first ';
      setTimeout(started.resolve, 5);
      yield start;
      await failed.promise.then(() => sleep(5));
      yield* Array(3).fill('late'.repeat(50_000));
    }
    const handler = op.streaming(async (stream, run, context) => {
      const ask = () => send(model(), stream).then(() => 'the answer');
      const [text] = await Promise.all([
        step(context, 'ask', ask, { atMostOnce: true }),
        step(context, 'title', () => run === 1 && started.promise.then(fail)),
      ]).finally(failed.resolve);
      withHead(stream).end(text);
    });
    const first = handler.start({}, { lambdaContext: context(4000), isStalled });
    await until(() => op.outcomes.length > 0);
    const { body, error } = await first.done;
    expect([body, error, first.hasEnded]).toEqual([isStalled ? 'first ' : 'first part', failure, false]);
    expect([await handler(), asked]).toEqual([{ ...HEAD, body: 'the answer' }, 1]);
  });

  test('stops an endless source that the handler left piping', async () => {
    const op = streamedOperation();
    let piped;
    function* endless() {
      for (;;) yield 'a'.repeat(1000);
    }
    await op.streaming((stream) => {
      piped = pipeline(Readable.from(endless()), stream).catch(({ code }) => code);
      return fail();
    })();
    expect([await piped, op.kinds()]).toEqual(['ERR_STREAM_PREMATURE_CLOSE', ['freed']]);
  });

  test('is final under atMostOnce', async () => {
    const send = streamedOperation().streaming((stream) => partly(stream) && fail(), { atMostOnce: true });
    expect([(await send()).error, refusalOf(await send())]).toEqual([failure, UNKNOWN]);
  });

  test('keeps the downstreamKey for the retry', async () => {
    const keys = [];
    const send = streamedOperation().streaming((stream, run, context) => {
      keys.push(downstreamKey(context, 'model'));
      return run === 1 ? fail() : says(stream, run);
    });
    expect([(await send()).error, await send(), keys[1]]).toEqual([failure, answer(2), keys[0]]);
  });
});

describe('the end', () => {
  test('waits for the record, however long that takes', () =>
    withProxy(async (proxy) => {
      const op = streamedOperation();
      let whileRecording;
      proxy.fail('record', async (record) => {
        await sleep(300);
        whileRecording = [call.seen(), call.hasEnded];
        return record.deliver();
      });
      const send = op.streaming((stream) => pipeline(['run 1, done'], withHead(stream)), {
        client: proxy.client,
      });
      const call = send.start();
      expect([await call.done, whileRecording]).toEqual([answer(1), [answer(1), false]]);
      expect(proxy.steps()).toEqual(['claim', 'record']);
    }));

  test.each([
    ['resolves', () => {}, 'finished'],
    ['throws', fail, undefined],
  ])('does not wait for a handler that works on and then %s', async (_, last, state) => {
    const op = streamedOperation();
    const goOn = Promise.withResolvers();
    let endedAtMs;
    const call = op
      .streaming((stream, run) => {
        endedAtMs = performance.now();
        says(stream, run);
        return goOn.promise.then(last);
      })
      .start();
    await until(() => call.hasEnded);
    expect(performance.now() - endedAtMs).toBeGreaterThan(200);
    expect(await op.state()).toBe('running');
    goOn.resolve();
    expect([await call.done, await op.state()]).toEqual([answer(1), state]);
  });

  test('is clean if the record cannot be written, since the caller has had every byte', () =>
    withProxy(async (proxy) => {
      const op = streamedOperation();
      proxy.fail('record', () => errorReply(400, 'AccessDeniedException'), 99);
      expect([await op.streaming(says, { client: proxy.client })(), op.kinds()]).toEqual([
        answer(1),
        ['unrecorded'],
      ]);
    }));
});

describe('a refusal', () => {
  test('is an ordinary response, in the format of formatRefusal', async () => {
    const op = streamedOperation();
    await op.streaming()();
    const reused = await op.streaming()({ body: 'another' });
    expect([refusalOf(reused), reused.headers['X-Should-Retry']]).toEqual([REUSED, 'false']);
    const formatRefusal = ({ statusCode }) => ({ statusCode });
    const { handler } = op.streaming(says, { required: true, formatRefusal });
    expect(await startStream(handler, event(undefined)).done).toMatchObject({ statusCode: 400, body: '' });
    expect(op.runs).toBe(1);
  });

  test.each([
    ['throws it', (stream, refused) => withHead(stream) && refused, UNAVAILABLE],
    [
      'catches it, and ends with no body',
      (stream, refused) => refused.catch(() => withHead(stream).end()),
      UNAVAILABLE,
    ],
    ['has sent bytes, and throws it', (stream, refused) => withHead(stream).write('a') && refused, undefined],
    ['catches it, and sends bytes', (stream, refused) => refused.catch(() => says(stream, 1)), undefined],
  ])("of a step, in a handler that %s, is never the handler's success", (_, respond, refusal) =>
    withProxy(async (proxy) => {
      const op = streamedOperation();
      const send = op.streaming(
        (stream, _run, context) => {
          proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'), 99);
          return respond(
            stream,
            step(context, 'ask', () => 1),
          );
        },
        { client: proxy.client },
      );
      const response = await send();
      if (refusal) expect([refusalOf(response), response.error]).toEqual([refusal, undefined]);
      else expect(response).toMatchObject({ ...HEAD, error: expect.anything() });
      expect(await op.state()).not.toBe('finished');
    }),
  );
});

describe('helpers', () => {
  test.each([
    ['a key', 'k'],
    ['no key', undefined],
  ])('with %s, commit works only inside a step', async (_, key) => {
    const writes = (id) => [{ Put: { TableName: 'orders', Item: { id } } }];
    const { handler } = streamedOperation().streaming(async (stream, _run, context) => {
      await step(context, 'save', (ctx) => commit(ctx, writes('in a step'), 1));
      await commit(context, writes('outside'), HEAD).catch((error) => stream.end(error.message));
    });
    const context = testContext();
    expect((await callStreaming(handler, event(key), context)).body).toContain('only inside a step');
    expect(context.writes).toEqual(writes('in a step'));
  });

  test('bytes during a step get one warning that names it, and bytes between steps get none', async () => {
    const op = streamedOperation();
    const warnings = () => logged(op.key).filter((line) => line.includes('during a step'));
    const send = op.streaming(async (stream, run, context) => {
      stream.write(await step(context, 'quiet', () => 'a'));
      expect(warnings()).toHaveLength(run - 1);
      await step(context, `loud ${run}`, () => stream.write('b') && stream.write('c'));
      await (run === 1 ? fail() : stream.end());
    });
    expect([(await send()).body, (await send()).error]).toEqual(['abc', undefined]);
    expect(warnings().map((line) => JSON.parse(line).step)).toEqual([['loud 1']]);
  });

  test('crashTest finds a model that runs twice, and passes once it is in a step with atMostOnce', async () => {
    let asked = 0;
    const ask = () => `answer ${++asked}`;
    const check = (respond) => {
      const { handler } = streamedOperation().streaming(respond);
      const invoke = (key, context) => callStreaming(handler, event(key), context);
      return crashTest({ invoke, effects: { asked: () => asked } });
    };
    await expect(check((stream) => stream.end(ask()))).rejects.toThrow('asked: 2, not 1');
    const safe = async (stream, _run, context) =>
      stream.end(await step(context, 'ask', ask, { atMostOnce: true }));
    expect((await check(safe)).unknown).toBeGreaterThan(0);
  });
});

describe('with no key', () => {
  test("the handler gets the runtime's own stream, and can start steps until that has ended", async () => {
    let given;
    const { handler } = streamedOperation().streaming((stream, _run, context) => {
      given = stream;
      setTimeout(async () => stream.end(await step(context, 'late', () => 'ran').catch(String)), 5);
    });
    const call = startStream(handler, event(undefined));
    expect([(await call.done).body, given === call.stream]).toEqual(['ran', true]);
  });

  test('a failure waits for the steps that were started', async () => {
    let hasStepEnded = false;
    const { handler } = streamedOperation().streaming((_stream, _run, context) => {
      step(context, 'slow', () => sleep(20)).then(() => (hasStepEnded = true));
      return fail();
    });
    expect([(await startStream(handler, event(undefined)).done).error, hasStepEnded]).toEqual([
      failure,
      true,
    ]);
  });
});

describe('setup', () => {
  test.each([
    ['REST API', 'no prelude', (stream) => stream.end('a'), 1],
    ['REST API', 'a prelude', says, 0],
    ['REST API', 'no bytes, because it failed', fail, 0],
    ['Function URL', 'no prelude', (stream) => stream.end('a'), 0],
  ])('behind a %s, two streams with %s get this many warnings', async (via, _, respond, count) => {
    const op = streamedOperation();
    const { handler } = op.streaming(respond, { org: 'acme' });
    for (const key of [`${op.key}-1`, `${op.key}-2`]) await startStream(handler, event(key, { via })).done;
    expect([op.runs, logged(op.key).filter((line) => line.includes('no prelude')).length]).toEqual([
      2,
      count,
    ]);
  });

  test("the runtime's two marks are copied", () => {
    const inner = awslambda.streamifyResponse(async () => {}, { highWaterMark: 1024 });
    const marksOf = (handler) => Object.getOwnPropertySymbols(handler).map((mark) => [mark, handler[mark]]);
    expect(marksOf(inner)).toHaveLength(2);
    expect(new Map(marksOf(wrap(inner)))).toEqual(new Map(marksOf(inner)));
  });

  test.each(['race', 'optimistic'])('%s is an error at start-up', (concurrency) => {
    expect(() => streamedOperation().streaming(says, { concurrency })).toThrow(
      `concurrency: '${concurrency}'`,
    );
  });

  test('a call with no stream names callStreaming', async () => {
    const { handler } = streamedOperation().streaming();
    await expect(handler(event('k'), testContext())).rejects.toThrow('use callStreaming');
  });

  test('a streaming wrap inside another wrap is an error only if that has a key', async () => {
    const op = streamedOperation();
    const { handler } = op.streaming();
    const collect = (request, context) => callStreaming(handler, request, context);
    const outers = [
      (request) => callStreaming(wrap(handler, { client }), request, context()),
      (request) => wrap(collect, { client })(request, context()),
      (request) => middy(collect).use(idempotency({ client }))(request, context()),
    ];
    for (const outer of outers) await expect(outer(event(op.key))).rejects.toThrow('inside another wrap');
    expect([op.runs, await op.item()]).toEqual([0, undefined]);
    for (const outer of outers) expect(await outer(event(undefined))).toEqual(answer(op.runs));
  });

  test('a buffered route inside a streaming wrap shares its key', async () => {
    const op = streamedOperation();
    const route = wrap(async () => answer(op.runs), { client });
    const router = async (request, stream, context) => {
      op.runs++;
      await pipeline(Readable.from((await route(request, context)).body), withHead(stream));
    };
    const send = () =>
      callStreaming(wrap(awslambda.streamifyResponse(router), { client }), event(op.key), context());
    expect([await send(), await send()]).toEqual([answer(1), replayOf(answer(1))]);
  });
});

test("the runtime's stream is ended once, although the handler goes on after its end was passed on", async () => {
  const working = Promise.withResolvers();
  const call = streamedOperation()
    .streaming(async (stream, run) => {
      says(stream, run);
      await working.promise;
    })
    .start();
  const end = jest.spyOn(call.stream, 'end');
  await until(() => call.hasEnded);
  working.resolve();
  expect([await call.done, end.mock.calls.length]).toEqual([answer(1), 1]);
});
