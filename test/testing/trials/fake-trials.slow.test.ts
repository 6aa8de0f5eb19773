// What a crash test does with fakes, and with `check`. The verdicts on whole handlers are in verdicts-fakes.
import { AsyncResource } from 'node:async_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, jest, test } from '@jest/globals';
import '../../../local/awslambda.ts';
import { downstreamKey, once, step, wrap } from '../../../lambda/wrap.ts';
import { callStreaming, crashTest, fakeService } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs } from '../../support/harness.ts';
import { DECLINED, http, is, job, keyed, on, THROTTLED } from '../fakes.ts';
import { CREATED, errorOf, overHttp } from '../shop.ts';

captureLogs();

const AT_MOST_ONCE = { atMostOnce: true };
/** Runs a function as a server on a socket would: no attempt owns it, and a kill cannot clear its timers. */
const elsewhere = AsyncResource.bind((work) => work());

describe('errors', () => {
  async function thrownBy(card) {
    const thrown = [];
    const note = (error) => {
      thrown.push(error);
      throw error;
    };
    await crashTest({ invoke: http((ctx) => card(downstreamKey(ctx, 'a')).catch(note)), effects: { card } });
    return thrown;
  }

  test('each call times out once, and is turned away once with each error', async () => {
    const timeout = { name: 'TimeoutError' };
    expect(await thrownBy(keyed())).toMatchObject([timeout, { code: 'ECONNREFUSED' }]);
    expect(await thrownBy(keyed([]))).toMatchObject([timeout]);
    const [, first, second] = await thrownBy(keyed([DECLINED, THROTTLED]));
    expect([first === DECLINED, second === THROTTLED]).toEqual([true, true]);
  });

  test("each of timeouts is thrown in place of the default, after the call's effect", async () => {
    const timeouts = [{ statusCode: 504 }, new Error('Cut')];
    expect(await thrownBy(fakeService(() => {}, { key: String, errors: [], timeouts }))).toEqual(timeouts);
    const mail = fakeService(() => {}, { timeouts });
    const { message } = await errorOf({ invoke: http(() => mail()), effects: { emails: mail } });
    expect(message).toContain('emails: 2, not 1, after emails took effect and then failed with "Cut"');
  });

  test('a fake that is not in effects never fails, and adds no trial', async () => {
    const [lookUp, card] = [fakeService(() => {}), keyed()];
    const invoke = http((ctx) => lookUp().then(() => card(downstreamKey(ctx, 'a'))));
    expect(await crashTest({ invoke, effects: { card } })).toEqual({ trials: 12, unknown: 0 });
  });

  test('the message tells two calls to one fake apart, and two errors with one code', async () => {
    const [card, wallet] = [keyed([DECLINED, { code: DECLINED.code }]), keyed()];
    const invoke = http(async (ctx) => {
      await card(downstreamKey(ctx, 'deposit'));
      await card(downstreamKey(ctx, 'rest')).catch(on(is(DECLINED), () => wallet(downstreamKey(ctx, 'a'))));
    });
    const { message } = await errorOf({ invoke, effects: { payments: [card, wallet] } });
    expect(message).toContain('after payments (call 2) turned the call away with card_declined (error 2)');
  });
});

describe('the retry after a crash just after a keyed call', () => {
  const seconds = () => Math.floor(Date.now() / 1000);
  function optionsWith(timeOf) {
    const card = keyed();
    return {
      invoke: http(async (ctx) => card(downstreamKey(ctx, 'a'), await timeOf(ctx))),
      effects: { card },
    };
  }

  test('comes in a later second, so the time must be taken in a step', async () => {
    const { findings, message } = await errorOf(optionsWith(seconds));
    expect(findings.map(({ moment }) => moment)).toContain('after card took effect');
    expect(message).toContain('ids and times in an earlier step');
    await crashTest(optionsWith((ctx) => step(ctx, 'time', seconds)));
  });

  test('does not wait for ever for a clock that stands still', async () => {
    const clock = jest.spyOn(Date, 'now').mockReturnValue(Date.now());
    const result = await crashTest(optionsWith(seconds)).finally(() => clock.mockRestore());
    expect(result).toEqual({ trials: 12, unknown: 0 });
  });
});

describe('a kill', () => {
  test('waits for a call in flight, which never answers, and a later call has no effect', async () => {
    const seen = [];
    const [slow, late] = [fakeService(() => sleep(150)), fakeService(() => {})];
    const invoke = http((context) => {
      const attempt = {};
      seen.push(attempt);
      const beside = slow(attempt).then(() => (attempt.isAnswered = true));
      const later = elsewhere(() => sleep(120)).then(() => late(attempt));
      return Promise.all([beside, later, step(context, 'a', () => 1)]);
    }, AT_MOST_ONCE);
    const countOf = (fake) => () => fake.calls.length;
    await crashTest({ invoke, effects: { slow: countOf(slow), late: countOf(late) } });

    // It was killed before and after each of the step's two calls.
    const killed = seen.filter(({ isAnswered }) => !isAnswered);
    expect([killed.length, slow.calls.length]).toEqual([4, seen.length]);
    expect(late.calls.filter(([attempt]) => killed.includes(attempt))).toEqual([]);
  });

  test('a slow email beside a step is counted in its own trial, as a fake and as a plain total', async () => {
    let sent = 0;
    const plain = (ms) => () => elsewhere(() => sleep(ms).then(() => sent++));
    const fake = fakeService(() => sleep(150));
    for (const [mail, emails] of [
      [plain(40), () => sent],
      [plain(150), () => sent],
      [fake, fake],
    ]) {
      const invoke = http((context) => Promise.all([mail(), step(context, 'a', () => 1)]), AT_MOST_ONCE);
      expect((await crashTest({ invoke, effects: { emails } })).unknown).toBeGreaterThan(0);
    }
  });

  test('an error from a call that is awaited only after a step does not end the test', async () => {
    const card = keyed();
    const invoke = http(async (context) => {
      const charging = card(downstreamKey(context, 'a'));
      await step(context, 'a', () => 1);
      await charging;
    });
    expect(await crashTest({ invoke, effects: { card } })).toEqual({ trials: 18, unknown: 0 });
  });

  test('does not reach a once function inside a fake', async () => {
    const card = fakeService(
      once(() => {}, { name: 'provider', key: String }),
      { key: String },
    );
    const invoke = http((context) => card(downstreamKey(context, 'a')));
    expect(await crashTest({ invoke, effects: { card } })).toEqual({ trials: 12, unknown: 0 });
  });

  test('a fake is tried even if it is called from outside the attempt', async () => {
    const mail = fakeService(() => {});
    const optionsWith = (options) => ({
      invoke: http((context) => step(context, 'receipt', () => elsewhere(mail), options)),
      effects: { emails: mail },
    });
    expect(await crashTest(optionsWith(AT_MOST_ONCE))).toEqual({ trials: 18, unknown: 6 });
    const { message } = await errorOf(optionsWith({ atMostOnce: true, shouldRetry: () => true }));
    expect(message).toContain('emails: 2, not 1, after emails took effect and then timed out');
  });
});

describe('check', () => {
  function optionsWith(check, onDecline = () => ({ statusCode: 402 })) {
    const card = keyed([DECLINED]);
    const invoke = http((context, key) =>
      card(downstreamKey(context, 'a'), key).then(
        () => ({ statusCode: 201, body: key }),
        on(is(DECLINED), onDecline),
      ),
    );
    return { invoke, effects: { card }, check: (...args) => check(...args, card) };
  }

  test("it gets each answer that has the clean run's status, and its key", async () => {
    const got = [];
    await crashTest(optionsWith(({ statusCode, body }, key) => void got.push([statusCode, body === key])));
    // Two of the 14 trials end with the 402. The clean run adds one answer, and so does the second of two copies.
    expect(got).toEqual(Array(14).fill([201, true]));
  });

  test('only it can see a refusal that the handler swallows', async () => {
    const swallow = () => CREATED;
    await crashTest(optionsWith(() => {}, swallow));
    const wasCharged = async (_, key, card) => expect(card.calls.flat()).toContain(key);
    const { findings } = await errorOf(optionsWith(wasCharged, swallow));
    const moment = 'after card turned the call away with card_declined';
    expect(findings[0]).toMatchObject({ effect: 'check', moment });
  });

  test('if it throws for the clean run, that is the one finding', async () => {
    const { findings, message } = await errorOf(optionsWith(() => Promise.reject(new Error('No order'))));
    expect(findings).toMatchObject([{ effect: 'check', moment: 'in the clean run' }]);
    expect(message).toContain('check threw Error: No order');
  });

  test('written as a condition, it does not pass everything', async () => {
    const options = optionsWith(
      ({ body }, key) => body === key,
      () => CREATED,
    );
    expect((await errorOf(options)).message).toContain('It gave false.');
  });

  test('what it does to a total is not counted in the next trial', async () => {
    expect(await crashTest(optionsWith((_, __, card) => card()))).toEqual({ trials: 14, unknown: 0 });
  });

  test("it gets a once function's value", async () => {
    const card = keyed();
    const values = new Set();
    const invoke = job((context) => card(downstreamKey(context, 'a')).then(() => 'paid'));
    await crashTest({ invoke, effects: { card }, check: (value) => void values.add(value) });
    expect([...values]).toEqual(['paid']);
  });
});

test('a fake, a handler and crashTest may each come from another copy of the package', async () => {
  jest.resetModules();
  const mail = (await import('../../../testing/index.ts')).fakeService(() => {});
  jest.resetModules();
  const other = await import('../../../lambda/wrap.ts');
  const handler = other.wrap((_, context) => other.step(context, 'receipt', () => mail()));
  const { message } = await errorOf({ invoke: overHttp(handler), effects: { emails: mail } });
  expect(other.wrap).not.toBe(wrap);
  expect(message).toContain('give step "receipt" the option { atMostOnce: true }');
});

describe('a streaming handler', () => {
  const DONE = 'data: [DONE]';
  const isWhole = ({ body }) => body.endsWith(DONE);
  const throwOn = (error) => Promise.reject(error);
  const sayError = (_, stream) => stream.end('event: error');

  function optionsWith(onError, options, keyOf = (context) => downstreamKey(context, 'ask')) {
    const model = keyed();
    const respond = async (_, stream, context) => {
      stream.write('data: ');
      await model(keyOf(context)).then(
        () => stream.end(DONE),
        (error) => onError(error, stream),
      );
    };
    const handler = wrap(awslambda.streamifyResponse(respond), options);
    return {
      invoke: (key, context) => callStreaming(handler, event(key), context),
      effects: { answers: model },
      check: ({ body }) => expect(body).toContain(DONE),
    };
  }

  test('is safe if a failure breaks its stream, or shouldStore turns the stream down', async () => {
    expect(await crashTest(optionsWith(throwOn))).toEqual({ trials: 12, unknown: 0 });
    expect(await crashTest(optionsWith(sayError, { shouldStore: isWhole }))).toEqual({
      trials: 12,
      unknown: 0,
    });
    const unkeyed = optionsWith(sayError, { shouldStore: isWhole, atMostOnce: true }, () => undefined);
    expect(await crashTest(unkeyed)).toEqual({ trials: 12, unknown: 6 });
  });

  test('is not safe if it records a stream that broke off, or asks again', async () => {
    const moment = 'after answers took effect and then timed out';
    expect((await errorOf(optionsWith(sayError))).findings[0]).toMatchObject({ effect: 'check', moment });
    const { findings } = await errorOf(optionsWith(throwOn, {}, () => undefined));
    expect(findings).toContainEqual({ moment, effect: 'answers', expected: 1, actual: 2 });
  });
});

test('a 200 from a catch outside wrap is final, although the key was not recorded', async () => {
  const [card, ship] = [keyed(), keyed()];
  const inner = http((ctx) => card(downstreamKey(ctx, 'a')).then(() => ship(downstreamKey(ctx, 'b'))));
  const invoke = (key, context) => inner(key, context).catch(() => CREATED);
  expect((await errorOf({ invoke, effects: { card, ship } })).findings).toContainEqual({
    moment: 'after card took effect and then timed out',
    effect: 'ship',
    expected: 1,
    actual: 0,
  });
});

test('with plain totals too, an unknown step that ran to its end excuses no loss', async () => {
  const totals = { emails: 0, orders: new Set() };
  const invoke = http(async (context, key) => {
    try {
      await step(context, 'receipt', () => void totals.emails++, AT_MOST_ONCE);
      totals.orders.add(key);
    } catch {}
  });
  const effects = { emails: () => totals.emails, orders: () => totals.orders.size };
  expect((await errorOf({ invoke, effects })).findings).toEqual([
    { moment: 'before step "receipt" was recorded', effect: 'orders', expected: 1, actual: 0 },
  ]);
});
