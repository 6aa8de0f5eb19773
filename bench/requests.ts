// What requests cost against DynamoDB Local: time, calls and write units.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type ConsumedCapacity, DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { type Each, interleave, mapEach, median, SUBJECTS, timeMs } from './measure.ts';
import { CONTEXT, eventFor, ordersJson, replyWith, SMALL } from './workload.ts';

export async function latency(
  warmUp: number,
  rounds: number,
): Promise<{ first: Each<number[]>; replay: Each<number[]> }> {
  let runs = 0;
  const handler = async () => {
    runs++;
    return SMALL;
  };
  const handlers = mapEach(SUBJECTS, (subject) => subject(handler, new DynamoDBClient({}), { cache: false }));
  const prefix = randomUUID();
  // The second pass sends the same keys again.
  const pass = async (): Promise<Each<number[]>> => {
    let count = 0;
    const samples = await interleave(warmUp + rounds, (name) => {
      const event = eventFor(`${prefix}-${count++}`);
      return timeMs(() => handlers[name](event, CONTEXT));
    });
    return mapEach(samples, (all) => all.slice(warmUp));
  };
  const result = { first: await pass(), replay: await pass() };
  if (runs !== 3 * (warmUp + rounds))
    throw new Error(`The handlers ran ${runs} times, so some replay was not one.`);
  return result;
}

/** A client that counts its calls, and the write units that DynamoDB Local reports for them. */
function meteredClient(): {
  client: DynamoDBClient;
  meter: { calls: number; reads: number; writeUnits: number };
} {
  const client = new DynamoDBClient({});
  const meter = { calls: 0, reads: 0, writeUnits: 0 };
  client.middlewareStack.add(
    (next, { commandName }) =>
      async (args) => {
        meter.calls++;
        const result = await next({ ...args, input: { ...args.input, ReturnConsumedCapacity: 'TOTAL' } });
        const { ConsumedCapacity } = result.output as { ConsumedCapacity?: ConsumedCapacity };
        if (commandName === 'GetItemCommand') meter.reads++;
        else meter.writeUnits += ConsumedCapacity?.CapacityUnits ?? Number.NaN;
        return result;
      },
    { step: 'initialize' },
  );
  return { client, meter };
}

/** For a first request, a replay on another instance, a replay on the first instance, and no key. */
export async function calls(): Promise<Each<string>> {
  const counts = await interleave(1, async (name) => {
    const { client, meter } = meteredClient();
    const instance = () => SUBJECTS[name](async () => SMALL, client, { cache: true });
    const [warm, keyed] = [instance(), eventFor()];
    const perRequest: number[] = [];
    for (const [handler, event] of [
      [warm, keyed],
      [instance(), keyed],
      [warm, keyed],
      [warm, eventFor(null)],
    ] as const) {
      meter.calls = 0;
      await handler(event, CONTEXT);
      perRequest.push(meter.calls);
    }
    return perRequest.join(', ');
  });
  return mapEach(counts, String);
}

export async function writeUnits(body: string): Promise<Each<number>> {
  const units = await interleave(1, async (name) => {
    const { client, meter } = meteredClient();
    await SUBJECTS[name](async () => replyWith(body), client, { cache: false })(eventFor(), CONTEXT);
    return meter.writeUnits;
  });
  return mapEach(units, median);
}

/** Median times to store and to replay JSON of this size. */
export async function largeResponse(
  bytes: number,
  rounds: number,
): Promise<{ store: number; replay: number }> {
  const reply = replyWith(ordersJson(bytes));
  const handler = SUBJECTS.ours(async () => reply, new DynamoDBClient({}), { cache: false });
  const samples = { store: [] as number[], replay: [] as number[] };
  for (let round = 0; round < rounds; round++) {
    const event = eventFor();
    let replayed = SMALL;
    samples.store.push(await timeMs(() => handler(event, CONTEXT)));
    samples.replay.push(await timeMs(async () => (replayed = await handler(event, CONTEXT))));
    if (replayed === reply || replayed.body !== reply.body)
      throw new Error('The large response did not replay.');
  }
  return { store: median(samples.store), replay: median(samples.replay) };
}

/** How long after the first request a duplicate answers, when the handler takes `handlerMs` give or take 25%. */
export async function waiting(
  handlerMs: number,
  rounds: number,
): Promise<{ lagMs: number; longestMs: number; reads: number }> {
  const samples = await Promise.all(
    Array.from({ length: rounds }, async (_, round) => {
      await sleep(round * 37);
      const { client, meter } = meteredClient();
      const started = Promise.withResolvers<void>();
      const slow = async () => {
        started.resolve();
        return sleep(handlerMs * (0.75 + (0.5 * round) / rounds), SMALL);
      };
      const event = eventFor();
      const endOf = () =>
        SUBJECTS.ours(slow, client, { cache: false })(event, CONTEXT).then(() => performance.now());
      const [first, duplicate] = await Promise.all([endOf(), started.promise.then(endOf)]);
      return { lagMs: duplicate - first, reads: meter.reads };
    }),
  );
  const lags = samples.map(({ lagMs }) => lagMs);
  return {
    lagMs: median(lags),
    longestMs: Math.max(...lags),
    reads: median(samples.map(({ reads }) => reads)),
  };
}
