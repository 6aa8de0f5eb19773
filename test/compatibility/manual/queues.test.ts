// The consumers of docs/queues.md, run as they are printed, on queues with the settings of the printed stack.
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from '@jest/globals';
import { downstreamKey, wrap } from '../../../lambda/wrap.ts';
import { listen } from '../../../local/listen.ts';
import { command } from '../../support/command.ts';
import { context, event } from '../../support/events.ts';
import { TABLE } from '../../support/harness.ts';
import {
  bundleOf,
  callBundle,
  captureMetrics,
  faultsOf,
  HOUR_MS,
  movableClock,
  printedTableOf,
  project,
  propertiesOf,
  synthesize,
} from './printed.ts';
import { closedUrl } from './services.ts';
import { createApi, createQueue, settingsOf } from './sqs.ts';

const { folder, load } = project(['fulfil-orders.ts', 'apply-entries.ts', 'back-office.ts', 'queues-app.ts']);
const pass = movableClock();
const metrics = captureMetrics();

const STANDARD = {
  name: 'Orders',
  file: 'fulfil-orders.ts',
  work: '/shipments',
  message: (id, sku = 'tea', tenantId = tenant) => ({ tenantId, orderId: id, sku }),
};
const FIFO = {
  name: 'Entries',
  file: 'apply-entries.ts',
  work: '/entries',
  message: (id, action = 'deposit', tenantId = tenant) => ({ tenantId, entryId: id, accountId: 'a', action }),
};

let template;
beforeAll(async () => {
  template = await synthesize(folder, 'queues-app.ts', 'Queues');
}, 120_000);

let api;
let tenant;
let log;
const realFetch = globalThis.fetch;
beforeEach(() => {
  api = createApi();
  tenant = randomUUID();
  log = [];
  globalThis.fetch = api.fetch;
  process.env.BACK_OFFICE_URL = 'http://127.0.0.1';
  console.warn = console.error = (...parts) => log.push(parts.map((part) => part.code ?? part).join(' '));
});
afterAll(() => {
  globalThis.fetch = realFetch;
});

const queueOf = ({ name, file }, edit) =>
  createQueue(settingsOf(template, name), () => load(file, edit), api, pass);
const logged = (text) => log.filter((line) => line.includes(text));
const failures = () => log.filter((line) => /^(Message|Invoke Error)/.test(line) && !/FullBatch/.test(line));

test('the stack is valid, and gives both functions the table', () => {
  expect([faultsOf(template), printedTableOf(template)]).toEqual([[], 'AWS::DynamoDB::Table']);
  const functions = propertiesOf(template, 'Lambda::Function');
  const tables = functions.map(({ Environment }) => Environment.Variables.IDEMPOTENCY_TABLE_NAME);
  expect(tables).toEqual(Array(2).fill({ Ref: expect.stringMatching(/^Idempotency/) }));
});

describe.each([STANDARD, FIFO])('$file', (consumer) => {
  const { name, work, message } = consumer;
  let queue;
  beforeEach(() => {
    queue = queueOf(consumer);
  });

  test('its bundle needs no other package, and does a repeated message once', async () => {
    const paths = [];
    const backOffice = createServer((request, response) => paths.push(request.url) && response.end());
    const env = { BACK_OFFICE_URL: `http://127.0.0.1:${await listen(backOffice, 0)}` };
    const fn = propertiesOf(template, 'Lambda::Function')[consumer === FIFO ? 1 : 0];
    const Records = [{ messageId: 'm', body: JSON.stringify(message('1')) }];
    const deliver = () => callBundle(bundleOf(folder, fn), fn.Handler, { Records }, { env });
    await deliver()
      .then(deliver)
      .finally(() => backOffice.close().closeAllConnections());
    expect(paths).toEqual([work, '/emails']);
  });

  test('its event source reports failures, and its messages stay hidden for six timeouts', () => {
    const { isFifo, reportsFailures, visibilityMs, timeoutMs } = settingsOf(template, name);
    expect({ isFifo, reportsFailures }).toEqual({ isFifo: consumer === FIFO, reportsFailures: true });
    expect(visibilityMs).toBeGreaterThanOrEqual(6 * timeoutMs);
  });

  test('a message that fails is logged and stays on the queue, and the others are deleted', async () => {
    for (const id of ['1', '2', '3']) queue.send(message(id), id);
    const failing = queue.waiting[1];
    api.failOnce(work, 500, { when: (body) => JSON.stringify(body) === failing.body });
    await queue.deliver();
    expect(queue.waiting).toEqual([failing]);
    expect(failures()).toEqual([expect.stringContaining('answered 500')]);
    await queue.deliver();
    expect([queue.waiting, api.done(work).length, api.done('/emails').length]).toEqual([[], 3, 3]);
  });

  test('finished work is neither done again nor reported as failed, in the same batch or a later one', async () => {
    for (const copies of [2, 1]) {
      for (let copy = 0; copy < copies; copy++) queue.send(message('1'));
      await queue.deliver();
      expect(queue.waiting).toEqual([]);
    }
    expect([api.calls(work), api.calls('/emails'), log]).toEqual([1, 1, []]);
  });

  test('an email that may have been sent is not sent at hour 25, nor at the end of a redriven life', async () => {
    const { retentionMs, deadRetentionMs } = settingsOf(template, name);
    api.failOnce('/emails', 500, { acts: true });
    for (const id of ['soon', 'late']) {
      queue.send(message(id));
      await queue.deliver();
      pass(id === 'soon' ? 25 * HOUR_MS : retentionMs + deadRetentionMs + retentionMs);
      await queue.drain();
      api.failOnce('/emails', 500, { acts: true });
    }
    expect(api.done('/emails')).toEqual([message('soon'), message('late')]);
    expect(api.calls(work)).toBe(2);
  });

  test('a redrive, with its new message id, skips the finished step and sends the throttled email', async () => {
    queue.send(message('1'));
    api.failOnce('/emails', 429);
    await queue.deliver();
    queue.giveUp();
    expect([queue.dead.length, api.done('/emails')]).toEqual([1, []]);
    pass(settingsOf(template, name).deadRetentionMs);
    queue.redrive();
    await queue.deliver();
    expect([queue.waiting, api.calls(work), api.done('/emails')]).toEqual([[], 1, [message('1')]]);
  });

  test.each([true, false])(
    'the next delivery finishes after a crash (the API had acted: %s)',
    async (acts) => {
      queue.send(message('1'));
      api.failOnce(work, 'crash', { acts });
      await queue.deliver();
      expect(queue.waiting).toHaveLength(1);
      await queue.deliver();
      expect([queue.waiting, api.done(work), api.done('/emails')]).toEqual([
        [],
        [message('1')],
        [message('1')],
      ]);
    },
  );

  test('tenants do not share keys, whatever their ids contain', async () => {
    const messages = [
      message('b:c', undefined, `${tenant}:a`),
      message('c', undefined, `${tenant}:a:b`),
      message('c', undefined, `${tenant}:a`),
    ];
    for (const body of messages) queue.send(body);
    await queue.deliver();
    expect(api.done(work)).toHaveLength(3);
  });

  test('a corrected payload fails, and a field that does not count may differ', async () => {
    queue.send(message('1'));
    await queue.deliver();
    queue.send({ ...message('1'), sentAt: 'later' });
    queue.send(message('1', 'corrected'));
    await queue.deliver();
    expect(queue.waiting.map(({ body }) => JSON.parse(body))).toEqual([message('1', 'corrected')]);
    expect([logged('idempotency_key_reused').length, api.calls(work)]).toEqual([1, 1]);
  });

  test('a corrected payload fails too after the first was acted on and timed out, and the first can finish', async () => {
    api.failOnce(work, new DOMException('Timed out', 'TimeoutError'), { acts: true });
    queue.send(message('1'), 'first');
    queue.send(message('1', 'corrected'), 'second');
    await queue.deliverBatch(queue.waiting.slice(0, 1));
    await queue.deliverBatch(queue.waiting.slice(1));
    expect(logged('idempotency_key_reused')).toHaveLength(1);
    await queue.deliver();
    expect([queue.waiting.length, api.done(work), api.done('/emails')]).toEqual([
      1,
      [message('1')],
      [message('1')],
    ]);
  });

  test('an email whose connection was refused is sent on the next delivery', async () => {
    api.failOnce('/emails', await realFetch(await closedUrl()).catch((error) => error));
    queue.send(message('1'));
    await queue.drain();
    expect([queue.dead, api.done('/emails')]).toEqual([[], [message('1')]]);
  });

  test('an email that may be lost counts in a metric that the stack has an alarm on', async () => {
    api.failOnce('/emails', 500);
    queue.send(message('1'));
    await queue.drain();
    const { Namespace } = metrics().find((line) => line.OutcomeUnknown === 1)._aws.CloudWatchMetrics[0];
    expect(propertiesOf(template, 'CloudWatch::Alarm')).toContainEqual(
      expect.objectContaining({ Namespace, MetricName: 'OutcomeUnknown' }),
    );
  });

  test('a malformed message is logged and fails, and does not stop the rest of the batch', async () => {
    const malformed = ['{', 'null', '{}', message(undefined), message(''), message({})];
    for (const [group, body] of [...malformed, message('1')].entries()) queue.send(body, `group-${group}`);
    const ids = queue.waiting.slice(0, -1).map(({ messageId }) => messageId);
    await queue.deliver();
    expect(queue.waiting.map(({ messageId }) => messageId)).toEqual(ids);
    expect(failures()).toHaveLength(ids.length);
    expect(api.done(work)).toEqual([message('1')]);
  });
});

test('on the standard queue, an unknown outcome waits in the dead-letter queue until its step is forgotten', async () => {
  const queue = queueOf(STANDARD);
  queue.send(STANDARD.message('order-7'));
  api.failOnce('/emails', 500);
  await queue.drain();
  expect([queue.dead.length, api.calls('/emails')]).toEqual([1, 1]);
  expect(logged('failed idempotency_outcome_unknown')).toHaveLength(4);

  const key = JSON.stringify([tenant, 'order-7']);
  const args = ['forget', key, '--name', 'fulfil-order', '--step', 'email', '--table', TABLE];
  expect(await command([...args, '--yes'])).toMatchObject({ status: 0 });
  queue.redrive();
  await queue.deliver();
  expect([queue.waiting, api.calls('/shipments'), api.done('/emails').length]).toEqual([[], 1, 1]);
});

test("a 202 whose first message was queued but not confirmed ships one order, under the caller's id", async () => {
  const queue = queueOf(STANDARD);
  const handler = wrap(async (_event, context) => {
    const orderId = downstreamKey(context, 'order');
    queue.send(STANDARD.message(orderId));
    if (queue.waiting.length === 1) throw new Error('No confirmation');
    return { statusCode: 202, body: orderId };
  });
  const send = () => handler(event('k1', { org: tenant }), context());
  await expect(send()).rejects.toThrow('No confirmation');
  const { statusCode, body } = await send();
  expect([statusCode, queue.waiting.length]).toEqual([202, 2]);
  await queue.drain();
  expect([queue.dead, api.done('/shipments')]).toEqual([[], [STANDARD.message(body)]]);
});

// Lambda retries an asynchronous event one minute after a failure, and again two minutes later.
test.each([
  [55, [true, true]],
  [200, [false, false]],
])(
  'after an early crash with a timeout of %i s, the retries of an event get through: %j',
  async (seconds, expected) => {
    const { fulfil } = await load(STANDARD.file, (code) =>
      code.replace('ttlSeconds', 'waitMs: 0, ttlSeconds'),
    );
    const attempt = () => fulfil(STANDARD.message('1'), context(seconds * 1000));
    api.failOnce('/shipments', 'crash');
    await Promise.race([api.nextCrash(), attempt()]);
    const gotThrough = [];
    for (const minutes of [1, 2]) {
      pass(minutes * 60_000);
      gotThrough.push(
        await attempt().then(
          () => true,
          () => false,
        ),
      );
    }
    expect(gotThrough).toEqual(expected);
  },
);

describe('on the FIFO queue', () => {
  const ACTIONS = ['open', 'deposit', 'close'];
  const applied = (path = '/entries') => api.done(path).map(({ action }) => action);
  const when = ({ action }) => action === 'deposit';
  function accountQueue(edit) {
    const queue = queueOf(FIFO, edit);
    for (const action of ACTIONS) queue.send(FIFO.message(action, action));
    return queue;
  }

  test('a failure holds back the rest of its group, and no other group', async () => {
    const queue = accountQueue();
    queue.send(FIFO.message('other', 'other'), 'another account');
    api.failOnce('/entries', 500, { when });
    await queue.deliver();
    expect(applied()).toEqual(['open', 'other']);
    await queue.deliver();
    expect([queue.waiting, applied()]).toEqual([[], ['open', 'other', 'deposit', 'close']]);
  });

  test.each([500, 'crash'])(
    'an email that ends in a %s holds up its group for one delivery',
    async (answer) => {
      const queue = accountQueue();
      api.failOnce('/emails', answer, { acts: true, when });
      await queue.deliver();
      expect(applied()).toEqual(['open', 'deposit']);
      await queue.deliver();
      expect([queue.waiting, applied(), applied('/emails')]).toEqual([[], ACTIONS, ACTIONS]);
      expect(logged('may have taken effect').filter((line) => line.includes('email'))).toHaveLength(1);
    },
  );

  test('an unknown outcome that is not caught blocks its group', async () => {
    const queue = accountQueue((code) => code.replace(/if \(.*\) throw error;/, 'throw error;'));
    api.failOnce('/emails', 500, { acts: true, when });
    for (let delivery = 0; delivery < 3; delivery++) await queue.deliver();
    expect([queue.waiting.length, applied(), api.calls('/emails')]).toEqual([2, ['open', 'deposit'], 2]);
  });

  test.each([
    ['as printed, only the bad message goes', {}, ['deposit']],
    ['in batches of ten, the next message follows it', { batchSize: 10 }, ['deposit', 'close']],
  ])('%s to the dead-letter queue', async (_, change, dead) => {
    const settings = { ...settingsOf(template, FIFO.name), maxReceiveCount: 2, ...change };
    const queue = createQueue(settings, () => load(FIFO.file), api, pass);
    for (const action of ['deposit', 'close']) queue.send(FIFO.message(action, action));
    for (let delivery = 0; delivery < 2; delivery++) api.failOnce('/entries', 500, { when });
    await queue.drain();
    expect(queue.dead.map(({ body }) => JSON.parse(body).action)).toEqual(dead);
  });

  test('a blocked group has four days, and its messages do not expire meanwhile', () => {
    const { maxReceiveCount, visibilityMs, retentionMs } = settingsOf(template, FIFO.name);
    expect(Math.round((maxReceiveCount * visibilityMs) / (24 * HOUR_MS))).toBe(4);
    expect(retentionMs).toBeGreaterThan(maxReceiveCount * visibilityMs);
  });
});
