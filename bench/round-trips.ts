// What protection adds to a handler that writes one item, when each call to DynamoDB has a distance to go.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { PutCommand, TransactWriteCommand } from '@aws-sdk/lib-dynamodb';
import { commit, wrap } from '../lambda/wrap.ts';
import { createTable } from '../local/create-table.ts';
import { type Gauge, interleave, mapEach, median, timeMs } from './measure.ts';
import { meteredClient } from './meter.ts';
import { subject as peer } from './subjects/peer.ts';
import { CONTEXT, type Event, eventFor, type Handler, SMALL, TABLE } from './workload.ts';

export const DELAY_MS = 5;
const ORDERS = 'orders';

export type Way = 'unprotected' | 'transaction' | 'optimistic' | 'commit' | 'wrap' | 'peer';

function handlersOf(client: DynamoDBClient): Record<Way, Handler> {
  const orderOf = (event: Event) => ({
    TableName: ORDERS,
    Item: { id: randomUUID(), ...JSON.parse(event.body) },
  });
  const unprotected: Handler = async (event) => {
    await client.send(new PutCommand(orderOf(event)));
    return SMALL;
  };
  // The least that one atomic call can be. It shows how much of 'optimistic' is the database's transaction.
  const transaction: Handler = async (event) => {
    const Item = { pk: `acme#${event.headers['idempotency-key']}`, response: JSON.stringify(SMALL) };
    const record = { TableName: TABLE, Item, ConditionExpression: 'attribute_not_exists(pk)' };
    await client.send(
      new TransactWriteCommand({ TransactItems: [{ Put: orderOf(event) }, { Put: record }] }),
    );
    return SMALL;
  };
  const committing: Handler = (event, context) => commit(context, [{ Put: orderOf(event) }], SMALL);
  return {
    unprotected,
    transaction,
    optimistic: wrap(committing, { client, tableName: TABLE, concurrency: 'optimistic' }),
    commit: wrap(committing, { client, tableName: TABLE }),
    wrap: wrap(unprotected, { client, tableName: TABLE }),
    peer: peer(unprotected, client, { cache: true }),
  };
}

async function medians(handlers: Record<Way, Handler>, rounds: number, gauge: Gauge) {
  const samples = await interleave(handlers, rounds, (handler, way) => {
    const event = eventFor();
    return gauge(async () => {
      if ((await handler(event, CONTEXT)) !== SMALL) throw new Error(`"${way}" did not run its handler.`);
    });
  });
  return mapEach(samples, median);
}

/** The calls and the median time of a first request. The warm-up has no delay, so that it can be long. */
export async function roundTrips(
  warmUp: number,
  rounds: number,
): Promise<{ calls: Record<Way, number>; ms: Record<Way, number> }> {
  const client = new DynamoDBClient({});
  await createTable(client, ORDERS, { partitionKey: 'id' });
  const handlers = handlersOf(client);
  await medians(handlers, warmUp, timeMs);
  client.middlewareStack.add((next) => (args) => sleep(DELAY_MS).then(() => next(args)), {
    step: 'deserialize',
  });
  const ms = await medians(handlers, rounds, timeMs);
  const metered = meteredClient();
  return { ms, calls: await medians(handlersOf(metered.client), 1, metered.countCalls) };
}
