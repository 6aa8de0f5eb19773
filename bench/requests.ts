// What requests cost against DynamoDB Local: time, calls and write units.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { interleave, mapEach, median, timeMs } from './measure.ts';
import { meteredClient } from './meter.ts';
import { SUBJECTS } from './subjects/index.ts';
import {
  CONTEXT,
  create,
  eventFor,
  ordersJson,
  type Reply,
  replyWith,
  SMALL,
  type Subject,
} from './workload.ts';

export type Passes<TName extends string> = Record<'first' | 'replay', Record<TName, number[]>>;

/** Gives each subject new keys, and then the same keys again. Each must run `work` once for a key. */
export async function twoPasses<TName extends string>(
  subjectsOf: (work: () => Promise<Reply>) => Record<TName, (key: string) => Promise<number>>,
  warmUp: number,
  rounds: number,
): Promise<Passes<TName>> {
  let runs = 0;
  const subjects = subjectsOf(async () => {
    runs++;
    return SMALL;
  });
  const prefix = randomUUID();
  const keys = Object.keys(subjects).length * (warmUp + rounds);
  const pass = async (): Promise<Record<TName, number[]>> => {
    const samples = await interleave(subjects, warmUp + rounds, (send, name, round) =>
      send(`${prefix}-${name}-${round}`),
    );
    if (runs !== keys) throw new Error(`The handlers ran ${runs} times for ${keys} keys.`);
    return mapEach(samples, (all) => all.slice(warmUp));
  };
  return { first: await pass(), replay: await pass() };
}

export function latency<TName extends string>(
  subjects: Record<TName, Subject>,
  warmUp: number,
  rounds: number,
): Promise<Passes<TName>> {
  const subjectsOf = (work: () => Promise<Reply>) =>
    mapEach(subjects, (subject) => {
      const handler = subject(work, new DynamoDBClient({}), { cache: false });
      return (key: string) => {
        const event = eventFor(key);
        return timeMs(() => create(handler, event));
      };
    });
  return twoPasses(subjectsOf, warmUp, rounds);
}

/** For a first request, a replay on another instance, a replay on the first instance, and no key. */
export async function calls<TName extends string>(
  subjects: Record<TName, Subject>,
  options: { cache: boolean },
): Promise<Record<TName, string>> {
  const counts = await interleave(subjects, 1, async (subject) => {
    const { client, countCalls } = meteredClient();
    const instance = () => subject(async () => SMALL, client, options);
    const [warm, keyed] = [instance(), eventFor()];
    const perRequest: number[] = [];
    for (const [handler, event] of [
      [warm, keyed],
      [instance(), keyed],
      [warm, keyed],
      [warm, eventFor(null)],
    ] as const) {
      perRequest.push(await countCalls(() => create(handler, event)));
    }
    return perRequest.join(', ');
  });
  return mapEach(counts, String);
}

export async function writeUnits<TName extends string>(
  subjects: Record<TName, Subject>,
  body: string,
): Promise<Record<TName, number>> {
  const units = await interleave(subjects, 1, async (subject) => {
    const { client, meter } = meteredClient();
    await subject(async () => replyWith(body), client, { cache: false })(eventFor(), CONTEXT);
    return meter.writeUnits;
  });
  return mapEach(units, median);
}

/** Median times to store and to replay JSON of this size. */
export async function largeResponse(
  subject: Subject,
  bytes: number,
  rounds: number,
): Promise<{ store: number; replay: number }> {
  const reply = replyWith(ordersJson(bytes));
  const handler = subject(async () => reply, new DynamoDBClient({}), { cache: false });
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
