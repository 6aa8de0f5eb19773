// What `once` and `step` cost, for a function that does nothing and gives 500 bytes. Every cache is off.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { once, step } from '../lambda/wrap.ts';
import { type Gauge, mapEach, timeMs } from './measure.ts';
import { meteredClient } from './meter.ts';
import { type Passes, twoPasses } from './requests.ts';
import { SUBJECTS } from './subjects/index.ts';
import { functionSubject } from './subjects/peer.ts';
import { CONTEXT, eventFor, type Reply, TABLE } from './workload.ts';

export type EntryPoint = 'floor' | 'peer' | 'once' | 'step';

const recordFor = (messageId: string) => ({ messageId, eventSource: 'aws:sqs', body: '{"sku":"A-1001"}' });

function entryPointsOf(
  work: () => Promise<Reply>,
  client: DynamoDBClient,
  gauge: Gauge,
): Record<EntryPoint, (key: string) => Promise<number>> {
  const floor = SUBJECTS.floor(work, client, { cache: false });
  const consumers = {
    peer: functionSubject(work, client),
    once: once(work, {
      name: 'bench',
      key: (record: { messageId: string }) => record.messageId,
      client,
      tableName: TABLE,
      cacheBytes: 0,
    }),
  };
  // Only the step is measured. The 500 pauses the request's key, so its retry comes to the finished step.
  let figure = Number.NaN;
  const withStep = SUBJECTS.ours(
    async (_, context) => {
      figure = await gauge(() => step(context, 'work', work));
      return { statusCode: 500, headers: {}, body: '' };
    },
    client,
    { cache: false },
  );
  return {
    floor: (key) => gauge(() => floor(eventFor(key), CONTEXT)),
    ...mapEach(consumers, (consume) => (key: string) => gauge(() => consume(recordFor(key), CONTEXT))),
    async step(key) {
      const { statusCode } = await withStep(eventFor(key), CONTEXT);
      if (statusCode !== 500) throw new Error(`The request around the step answered ${statusCode}.`);
      return figure;
    },
  };
}

export async function functionCosts(
  warmUp: number,
  rounds: number,
): Promise<{ calls: Passes<EntryPoint>; ms: Passes<EntryPoint> }> {
  const { client, countCalls } = meteredClient();
  return {
    ms: await twoPasses((work) => entryPointsOf(work, new DynamoDBClient({}), timeMs), warmUp, rounds),
    calls: await twoPasses((work) => entryPointsOf(work, client, countCalls), 0, 1),
  };
}
