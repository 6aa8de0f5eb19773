import { randomUUID } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { commit, once, step } from '../../lambda/wrap.ts';
import { effect, effectsOf } from '../support/effects.ts';
import { context } from '../support/events.ts';
import { age, captureLogs, client, until } from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';
import { seeded } from '../support/random.ts';

captureLogs();

/** One delivery of a message. Only its id and body are the same the next time. */
const delivery = (messageId, receives = 1, body = JSON.stringify({ order: messageId })) => ({
  messageId,
  receiptHandle: randomUUID(),
  body,
  attributes: { ApproximateReceiveCount: String(receives), SentTimestamp: '1790000000000' },
  messageAttributes: {},
  eventSource: 'aws:sqs',
  eventSourceARN: 'arn:aws:sqs:eu-west-1:000000000000:orders',
  awsRegion: 'eu-west-1',
});
const batch = (...ids) => ({ Records: ids.map((id) => delivery(id)) });
const failures = (...ids) => ({ batchItemFailures: ids.map((itemIdentifier) => ({ itemIdentifier })) });

/** One consumer. Each `instance` is an SQS handler with a cache of its own, and `runs` is kept over all of them. */
function consumer(shared = {}) {
  const name = randomUUID();
  const runs = [];
  const codes = [];
  function instance(work = () => {}, options = {}) {
    const fulfil = once(
      (record, ctx) => {
        runs.push(record.messageId);
        return work(record, ctx);
      },
      { name, client, key: (record) => record.messageId, ...shared, ...options },
    );
    return async ({ Records }) => {
      const lambdaContext = context();
      const results = await Promise.allSettled(Records.map((record) => fulfil(record, lambdaContext)));
      codes.push(...results.flatMap(({ reason }) => reason?.code ?? []));
      const failed = Records.filter((_, index) => results[index].status === 'rejected');
      return failures(...failed.map((record) => record.messageId));
    };
  }
  return { name, instance, codes, runs: () => runs.toSorted() };
}

const failingOn = (id) => (record) => {
  if (record.messageId === id) throw new Error('The warehouse is closed');
};

test('duplicates inside a batch run once, and none is reported as failed', async () => {
  const queue = consumer();
  expect(await queue.instance()(batch('a', 'b', 'a', 'c', 'a', 'b'))).toEqual(failures());
  expect(queue.runs()).toEqual(['a', 'b', 'c']);
});

test('batches that overlap, on three instances at once, run each message once', async () => {
  const queue = consumer();
  const batches = [batch('a', 'b', 'c'), batch('c', 'b', 'd'), batch('d', 'a', 'a')];
  const answers = await Promise.all(batches.map((event) => queue.instance()(event)));
  expect(answers).toEqual([failures(), failures(), failures()]);
  expect(queue.runs()).toEqual(['a', 'b', 'c', 'd']);
});

test('only the record that threw is reported, and only it runs when the whole batch comes again', async () => {
  const queue = consumer();
  expect(await queue.instance(failingOn('b'))(batch('a', 'b', 'c'))).toEqual(failures('b'));
  const Records = ['a', 'b', 'c'].map((id) => delivery(id, 2));
  expect(await queue.instance()({ Records })).toEqual(failures());
  expect(queue.runs()).toEqual(['a', 'b', 'b', 'c']);
});

test('with atMostOnce, a record that threw fails on every delivery and never runs again', async () => {
  const queue = consumer({ atMostOnce: true });
  expect(await queue.instance(failingOn('b'))(batch('a', 'b'))).toEqual(failures('b'));
  expect(await queue.instance()(batch('a', 'b', 'b'))).toEqual(failures('b', 'b'));
  expect(queue.runs()).toEqual(['a', 'b']);
  expect(queue.codes).toEqual(['idempotency_outcome_unknown', 'idempotency_outcome_unknown']);
});

test('a key from the body catches what a producer sent twice, under two message ids', async () => {
  const queue = consumer({ key: (record) => JSON.parse(record.body).order });
  const Records = ['a', 'b'].map((id) => delivery(id, 1, '{"order":7}'));
  expect(await queue.instance()({ Records })).toEqual(failures());
  expect(queue.runs()).toHaveLength(1);
});

test('two consumers of the same messages both run them', async () => {
  const queues = [consumer(), consumer()];
  for (const queue of queues) expect(await queue.instance()(batch('a', 'a'))).toEqual(failures());
  expect(queues.map((queue) => queue.runs())).toEqual([['a'], ['a']]);
});

test('a record whose instance died stays on the queue until its lease ends, and then resumes', () =>
  withProxy(async (proxy) => {
    const queue = consumer({ concurrency: 'reject' });
    const done = [];
    const work = (between) => async (_, ctx) => {
      await step(ctx, 'pack', () => done.push('pack'));
      await between();
      await step(ctx, 'ship', () => done.push('ship'));
    };
    let died = false;
    const die = () => new Promise(() => (died = true));
    queue.instance(work(die), { client: proxy.client })(batch('a'));
    await until(() => died);

    const survivor = queue.instance(work(() => {}));
    expect(await survivor(batch('a'))).toEqual(failures('a'));
    expect(queue.codes).toEqual(['idempotency_request_in_progress']);
    await age(proxy.calls[0].input.Item.pk.S, 40_000);
    expect(await survivor(batch('a'))).toEqual(failures());
    expect(done).toEqual(['pack', 'ship']);
  }));

test('while the table cannot be reached, every record is reported and none runs', async () => {
  const queue = consumer();
  const cutOff = queue.instance(undefined, { tableName: 'no-such-table' });
  expect(await cutOff(batch('a', 'b'))).toEqual(failures('a', 'b'));
  expect(queue.codes).toEqual(['idempotency_store_unavailable', 'idempotency_store_unavailable']);
  expect(queue.runs()).toEqual([]);
});

test.each([1, 2, 3])(
  'a queue drains through duplicates, throws and lost replies, with one write a message: seed %i',
  (seed) =>
    withProxy(async (proxy) => {
      const random = seeded(seed);
      const queue = consumer({ client: proxy.client });
      const ids = Array.from({ length: 20 }, (_, n) => `message-${n}`);
      // Drawn beforehand, so that the seed decides them in whatever order the records run.
      const throwsOf = new Map(
        ids.map((id) => [id, { before: random.between(0, 2), after: random.chance(0.3) }]),
      );
      const work = async ({ messageId }, ctx) => {
        const throws = throwsOf.get(messageId);
        if (throws.before-- > 0) throw new Error('Before the write');
        await commit(ctx, [effect({ key: queue.name }, `${messageId} ${randomUUID()}`)], messageId);
        if (throws.after) throw new Error('After the write');
      };
      const instances = [queue.instance(work), queue.instance(work), queue.instance(work)];
      for (const call of ['claim', 'commit', 'release']) proxy.fail(call, 'a lost reply', 3);

      let waiting = ids;
      let receives = 0;
      while (waiting.length > 0 && ++receives <= 10) {
        const events = instances.map(() => ({ Records: [] }));
        for (const id of waiting)
          for (let copies = random.between(1, 3); copies > 0; copies--)
            random.pick(events).Records.push(delivery(id, receives));
        const answers = await Promise.all(instances.map((handler, index) => handler(events[index])));
        // The worst that SQS may do: one copy that is not reported deletes the message.
        const deleted = events.flatMap(({ Records }, index) => {
          const reported = answers[index].batchItemFailures.map((failure) => failure.itemIdentifier);
          return Records.map((record) => record.messageId).filter((id) => !reported.includes(id));
        });
        waiting = waiting.filter((id) => !deleted.includes(id));
      }

      expect(waiting).toEqual([]);
      expect(receives).toBeGreaterThan(1);
      expect(proxy.injected).toBe(9);
      const written = (await effectsOf({ key: queue.name })).map((run) => run.split(' ')[0]);
      expect(written.toSorted()).toEqual(ids.toSorted());
    }),
);
