import { type ConsumedCapacity, DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { Gauge } from './measure.ts';

/** A client that counts its calls, and the write units that DynamoDB Local reports for them. Not for timing. */
export function meteredClient(): {
  client: DynamoDBClient;
  meter: { reads: number; writeUnits: number };
  countCalls: Gauge;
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
  const countCalls: Gauge = async (action) => {
    const before = meter.calls;
    await action();
    return meter.calls - before;
  };
  return { client, meter, countCalls };
}
