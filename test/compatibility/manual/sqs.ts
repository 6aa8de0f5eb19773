// Stand-ins for what surrounds the printed consumers: SQS with its event source, and the API that they call.
import { randomUUID } from 'node:crypto';
import { context } from '../../support/events.ts';
import { never } from './printed.ts';

/** The settings of the queue whose logical ID starts with `name`, from a synthesised template. */
export function settingsOf({ Resources }, name) {
  const behind = (reference) => Resources[reference.Ref ?? reference['Fn::GetAtt'][0]].Properties;
  const source = Object.values(Resources).find(
    ({ Type, Properties }) =>
      Type === 'AWS::Lambda::EventSourceMapping' &&
      Properties.EventSourceArn['Fn::GetAtt'][0].startsWith(name),
  ).Properties;
  const queue = behind(source.EventSourceArn);
  return {
    isFifo: queue.FifoQueue === true,
    reportsFailures: source.FunctionResponseTypes?.includes('ReportBatchItemFailures') ?? false,
    batchSize: source.BatchSize,
    maxReceiveCount: queue.RedrivePolicy.maxReceiveCount,
    timeoutMs: behind(source.FunctionName).Timeout * 1000,
    visibilityMs: queue.VisibilityTimeout * 1000,
    retentionMs: queue.MessageRetentionPeriod * 1000,
    deadRetentionMs: behind(queue.RedrivePolicy.deadLetterTargetArn).MessageRetentionPeriod * 1000,
  };
}

/** A queue with those settings. Each delivery goes to a new instance, so nothing is answered from a cache. */
export function createQueue(settings, newInstance, api, pass) {
  const queue = {
    waiting: [],
    dead: [],
    send(body, group = 'account') {
      const text = typeof body === 'string' ? body : JSON.stringify(body);
      queue.waiting.push({ messageId: randomUUID(), body: text, group, receives: 0 });
    },
    /** Delivers each message that can be seen, deletes what Lambda would, and waits until the rest can be seen again. */
    async deliver() {
      let visible = [...queue.waiting];
      while (visible.length > 0) {
        const kept = await queue.deliverBatch(visible.splice(0, settings.batchSize));
        // A FIFO queue holds back a group while one of its messages is in flight.
        if (settings.isFifo)
          visible = visible.filter(({ group }) => !kept.some((each) => each.group === group));
      }
      pass(settings.visibilityMs);
    },
    async deliverBatch(batch) {
      const Records = batch.map((message) => ({
        messageId: message.messageId,
        receiptHandle: randomUUID(),
        body: message.body,
        attributes: {
          ApproximateReceiveCount: String(++message.receives),
          ...(settings.isFifo && { MessageGroupId: message.group }),
        },
        eventSource: 'aws:sqs',
      }));
      const { handler } = await newInstance();
      const invocation = handler({ Records }, context(settings.timeoutMs)).then(
        (result) => ({ batchItemFailures: [], ...result }),
        // The runtime logs what a handler throws.
        (error) => void console.error('Invoke Error', error),
      );
      const answer = await Promise.race([invocation, api.nextCrash()]);
      const isReported = ({ messageId }) =>
        settings.reportsFailures &&
        answer.batchItemFailures.some((item) => item.itemIdentifier === messageId);
      const kept = answer ? batch.filter(isReported) : batch;
      const isSpent = ({ receives }) => receives >= settings.maxReceiveCount;
      queue.dead.push(...kept.filter(isSpent));
      const stays = (message) => !batch.includes(message) || (kept.includes(message) && !isSpent(message));
      queue.waiting = queue.waiting.filter(stays);
      return kept;
    },
    async drain() {
      while (queue.waiting.length > 0) await queue.deliver();
    },
    /** Skips the deliveries that are left before the dead-letter queue. */
    giveUp() {
      queue.dead.push(...queue.waiting.splice(0));
    },
    redrive() {
      for (const { body, group } of queue.dead.splice(0)) queue.send(body, group);
    },
  };
  return queue;
}

/** An API that acts once for each idempotency key, and every time without one. */
export function createApi() {
  const keys = new Set();
  const faults = [];
  const calls = [];
  let crash;
  return {
    calls: (path) => calls.filter((call) => call.path === path).length,
    done: (path) => calls.filter((call) => call.path === path && call.acted).map((call) => call.body),
    /** One call fails. `answer` is a status, an error to throw, or 'crash' for the caller's death. `acts` says if the work is done first. */
    failOnce(path, answer, { acts = false, when = () => true } = {}) {
      faults.push({ path, answer, acts, when });
    },
    nextCrash: () => new Promise((resolve) => (crash = resolve)),
    async fetch(url, init) {
      const request = new Request(url, init);
      const path = new URL(request.url).pathname;
      const key = request.headers.get('Idempotency-Key');
      const body = await request.json();
      const index = faults.findIndex((fault) => fault.path === path && fault.when(body));
      const { answer, acts } = index < 0 ? { answer: 201, acts: true } : faults.splice(index, 1)[0];
      calls.push({ path, body, acted: acts && !keys.has(key) });
      if (acts && key) keys.add(key);
      if (typeof answer === 'object') throw answer;
      if (answer !== 'crash') return Response.json({}, { status: answer });
      crash();
      return never();
    },
  };
}
