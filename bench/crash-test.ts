// How long a user waits for `crashTest` to check a checkout with three steps, whose services are fakes.
import { randomUUID } from 'node:crypto';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { commit, downstreamKey, step, wrap } from '../lambda/wrap.ts';
import { createTable } from '../local/create-table.ts';
import { type LocalDynamoDB, startDynamoDB } from '../local/index.ts';
import { crashTest, fakeService } from '../testing/index.ts';
import { eventFor, SMALL } from './workload.ts';

interface Timing {
  ms: number;
  trials: number;
}

/** The same test on a database that has just started, and then again on it. The start is not timed. */
export async function checkoutCrashTest(
  engine: 'dynamodb-local' | 'dynalite',
): Promise<{ cold: Timing; warm: Timing }> {
  const database = await startDynamoDB({ engine, setEnvironment: false });
  try {
    await createTable(database.client, 'orders', { partitionKey: 'id' });
    return { cold: await timeCheckout(database), warm: await timeCheckout(database) };
  } finally {
    await database.stop();
  }
}

async function timeCheckout({ client, tableName }: LocalDynamoDB): Promise<Timing> {
  const charge = fakeService(async (_key: string) => ({ id: randomUUID() }), { key: (key) => key });
  const sendReceipt = fakeService(async () => {});
  const handler = wrap(
    async (_event, context) => {
      await step(context, 'charge', (ctx) => charge(downstreamKey(ctx, 'charge')));
      await step(context, 'order', (ctx) =>
        commit(ctx, [{ Put: { TableName: 'orders', Item: { id: randomUUID() } } }], null),
      );
      await step(context, 'receipt', () => sendReceipt(), { atMostOnce: true });
      return SMALL;
    },
    { client, tableName },
  );
  const orders = async (): Promise<number> =>
    (await client.send(new ScanCommand({ TableName: 'orders' }))).Count ?? 0;
  const startedAt = performance.now();
  const { trials } = await crashTest({
    invoke: (key, context) => handler(eventFor(key), context),
    effects: { payments: charge, orders, emails: sendReceipt },
  });
  return { ms: performance.now() - startedAt, trials };
}
