// CPU time and heap, through the real SDK with a transport that answers at once.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { interleave, mapEach, median } from './measure.ts';
import { type Each, SUBJECTS } from './subjects/index.ts';
import { CONTEXT, eventFor, type Handler, SMALL } from './workload.ts';

function instantClient(): DynamoDBClient {
  const handle = async () => ({ response: { statusCode: 200, headers: {}, body: Buffer.from('{}') } });
  return new DynamoDBClient({ requestHandler: { handle } });
}

async function send(handler: Handler, requests: number): Promise<void> {
  for (let n = 0; n < requests; n++) await handler(eventFor(), CONTEXT);
}

/** Microseconds for each first request, the SDK's share included: the median over batches. */
export async function cpuMicroseconds(warmUp: number, batches: number): Promise<Each<number>> {
  const requests = 200;
  const handlers = mapEach(SUBJECTS, (subject) =>
    subject(async () => SMALL, instantClient(), { cache: true }),
  );
  await interleave(handlers, 1, (handler) => send(handler, warmUp));
  const samples = await interleave(handlers, batches, async (handler) => {
    const before = process.cpuUsage();
    await send(handler, requests);
    const { user, system } = process.cpuUsage(before);
    return (user + system) / requests;
  });
  return mapEach(samples, median);
}

export async function heapGrowthBytes(keys: number): Promise<number> {
  const used = (): number => {
    if (!globalThis.gc) throw new Error('Run node with --expose-gc.');
    globalThis.gc();
    const { heapUsed, external } = process.memoryUsage();
    return heapUsed + external;
  };
  const handler = SUBJECTS.ours(async () => SMALL, instantClient(), { cache: true });
  await send(handler, 1);
  const before = used();
  await send(handler, keys);
  const growth = used() - before;
  await send(handler, 1); // The cache must still be reachable when the heap is measured.
  return growth;
}
