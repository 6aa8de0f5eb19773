// How long a user waits for `crashTest` to check a checkout with three steps.
import { randomUUID } from 'node:crypto';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { commit, downstreamKey, step, wrap } from '../lambda/wrap.ts';
import { createTable } from '../local/create-table.ts';
import { startDynamoDB } from '../local/index.ts';
import { crashTest } from '../testing/index.ts';
import { eventFor, SMALL } from './workload.ts';

/** The database is new, as it would be in a user's test, and its start is not timed. */
export async function checkoutCrashTest(
  engine: 'dynamodb-local' | 'dynalite',
): Promise<{ ms: number; trials: number }> {
  const { client, tableName, stop } = await startDynamoDB({ engine, setEnvironment: false });
  try {
    await createTable(client, 'orders', { partitionKey: 'id' });
    const charges = new Set<string>();
    let emails = 0;
    const handler = wrap(
      async (_event, context) => {
        await step(context, 'charge', (ctx) => void charges.add(downstreamKey(ctx, 'charge')));
        await step(context, 'order', (ctx) =>
          commit(ctx, [{ Put: { TableName: 'orders', Item: { id: randomUUID() } } }], null),
        );
        await step(context, 'receipt', () => ++emails, { atMostOnce: true });
        return SMALL;
      },
      { client, tableName },
    );
    const orders = async (): Promise<number> =>
      (await client.send(new ScanCommand({ TableName: 'orders' }))).Count ?? 0;
    const startedAt = performance.now();
    const { trials } = await crashTest({
      invoke: (key, context) => handler(eventFor(key), context),
      effects: { charges: () => charges.size, orders, emails: () => emails },
    });
    return { ms: performance.now() - startedAt, trials };
  } finally {
    await stop();
  }
}
