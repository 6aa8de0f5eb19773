// CPU time and heap, through the real SDK with a transport that answers at once.
import { setFlagsFromString } from 'node:v8';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { interleave, mapEach, median } from './measure.ts';
import { SUBJECTS } from './subjects/index.ts';
import { create, eventFor, type Handler, SMALL, type Subject } from './workload.ts';

// V8 would free megabytes of the code that start-up used in the middle of a measure, and so hide as much growth.
setFlagsFromString('--no-flush-bytecode');

export function instantClient(): DynamoDBClient {
  const handle = async () => ({ response: { statusCode: 200, headers: {}, body: Buffer.from('{}') } });
  return new DynamoDBClient({ requestHandler: { handle } });
}

async function send(handler: Handler, requests: number): Promise<void> {
  for (let n = 0; n < requests; n++) await create(handler, eventFor());
}

/** Microseconds for each first request, the SDK's share included: the median over batches. */
export async function cpuMicroseconds<TName extends string>(
  subjects: Record<TName, Subject>,
  options: { cache: boolean },
  warmUp: number,
  batches: number,
): Promise<Record<TName, number>> {
  const requests = 200;
  const handlers = mapEach(subjects, (subject) => subject(async () => SMALL, instantClient(), options));
  await interleave(handlers, 1, (handler) => send(handler, warmUp));
  const samples = await interleave(handlers, batches, async (handler) => {
    const before = process.cpuUsage();
    await send(handler, requests);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / requests;
  });
  return mapEach(samples, median);
}

export function reachableBytes(): number {
  if (!globalThis.gc) throw new Error('Run node with --expose-gc.');
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

export async function heapGrowthBytes(keys: number): Promise<number> {
  const handler = SUBJECTS.ours(async () => SMALL, instantClient(), { cache: true });
  await send(handler, 1);
  const before = reachableBytes();
  await send(handler, keys);
  const growth = reachableBytes() - before;
  await send(handler, 1); // The cache must still be reachable when the heap is measured.
  return growth;
}
