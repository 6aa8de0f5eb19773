// Far more calls at once than the client's 50 sockets, on a table that is slow or silent.
import { randomUUID } from 'node:crypto';
import { connect, createServer } from 'node:net';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { IdempotencyError, once, step } from '../lambda/wrap.ts';
import { listen } from '../local/listen.ts';
import { timeMs, unlogged } from './measure.ts';
import { SUBJECTS } from './subjects/index.ts';
import { eventFor, type Reply, SMALL, TABLE } from './workload.ts';

export const SLOW_MS = 200;

/** How long all the calls took together, how many functions ran, and how many calls got the 503. */
export interface FanOut {
  ms: number;
  ran: number;
  unavailable: number;
}

type Context = { getRemainingTimeInMillis(): number };
type Way = (
  keys: string[],
  work: () => Promise<Reply>,
  client: DynamoDBClient,
  context: Context,
) => Promise<PromiseSettledResult<unknown>[]>;

const WAYS = {
  floor(keys, work, client, context) {
    const handler = SUBJECTS.floor(work, client, { cache: false });
    return Promise.allSettled(keys.map((key) => handler(eventFor(key), context)));
  },
  once(keys, work, client, context) {
    const job = once((_key: string) => work(), {
      name: 'fan-out',
      key: (key) => key,
      atMostOnce: true,
      client,
      tableName: TABLE,
    });
    return Promise.allSettled(keys.map((key) => job(key, context)));
  },
  async step(keys, work, client, context) {
    let results: PromiseSettledResult<unknown>[] = [];
    const respond = async (_event: unknown, own: object): Promise<Reply> => {
      results = await Promise.allSettled(keys.map((key) => step(own, key, work)));
      return SMALL;
    };
    await SUBJECTS.ours(respond, client, { cache: false })(eventFor(), context);
    return results;
  },
} satisfies Record<string, Way>;

export async function fanOut(
  way: keyof typeof WAYS,
  count: number,
  table: 'slow' | 'silent',
): Promise<FanOut> {
  const database = new URL(process.env.AWS_ENDPOINT_URL_DYNAMODB as string);
  const link = createServer({ noDelay: true }, (socket) => {
    const onward = connect({ host: database.hostname, port: Number(database.port), noDelay: true });
    for (const end of [socket, onward]) end.on('error', () => {});
    socket.on('close', () => onward.destroy());
    socket.on('data', (bytes) => table === 'slow' && setTimeout(() => onward.write(bytes), SLOW_MS));
    onward.pipe(socket);
  });
  const client = new DynamoDBClient({
    endpoint: `http://127.0.0.1:${await listen(link, 0)}`,
    maxAttempts: 1,
  });
  const deadline = Date.now() + 30_000;
  const context = { getRemainingTimeInMillis: (): number => deadline - Date.now() };
  const keys = Array.from({ length: count }, () => randomUUID());
  const counts = { ran: 0, unavailable: 0 };
  const work = async (): Promise<Reply> => {
    counts.ran++;
    return SMALL;
  };
  try {
    const ms = await timeMs(async () => {
      // Each 503 is logged, and the SDK warns of its queue.
      for (const result of await unlogged(() => WAYS[way](keys, work, client, context))) {
        const reason = result.status === 'rejected' && result.reason;
        if (reason instanceof IdempotencyError && reason.code === 'idempotency_store_unavailable')
          counts.unavailable++;
        else if (reason) throw reason;
      }
    });
    return { ms, ...counts };
  } finally {
    client.destroy();
    link.close();
  }
}
