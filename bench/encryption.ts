// What `encryptWith` costs, beside the same `wrap` without it.
import { randomBytes, randomUUID } from 'node:crypto';
import { type AttributeValue, DynamoDBClient, GetItemCommand } from '@aws-sdk/client-dynamodb';
import { pkOf } from '../lambda/idempotency/store/keys.ts';
import { wrap } from '../lambda/wrap.ts';
import { printGrowth } from './growth.ts';
import { cpuMicroseconds } from './in-process.ts';
import { interleave, mapEach, median } from './measure.ts';
import { type Row, type Run, table, times } from './report.ts';
import { calls, writeUnits } from './requests.ts';
import { SUBJECTS } from './subjects/index.ts';
import { CONTEXT, eventFor, ordersJson, replyWith, SMALL, type Subject, TABLE } from './workload.ts';

const KEY = randomBytes(32);
const WAYS: Record<'plain' | 'encrypted', Subject> = {
  plain: SUBJECTS.ours,
  encrypted: (handler, client) => wrap(handler, { client, tableName: TABLE, encryptWith: KEY }),
};
/** Encryption turns the cache off, so the plain subject goes without it too. */
const NO_CACHE = { cache: false };

/** As DynamoDB counts them. A record has only text, bytes and numbers. */
function bytesOf([name, { S, B, N }]: [string, AttributeValue]): number {
  const content = S ?? B;
  return (
    name.length + (content === undefined ? 1 + Math.ceil(String(N).length / 2) : Buffer.byteLength(content))
  );
}

async function recordRow(label: string, body: string): Promise<Row> {
  const client = new DynamoDBClient({});
  const samples = await interleave(WAYS, 1, async (subject) => {
    const key = randomUUID();
    await subject(async () => replyWith(body), client, NO_CACHE)(eventFor(key), CONTEXT);
    const Key = { pk: { S: pkOf('acme', key) } };
    const { Item } = await client.send(new GetItemCommand({ TableName: TABLE, Key, ConsistentRead: true }));
    if (!Item?.recordId) throw new Error('The response was not stored.');
    return Object.entries(Item).reduce((sum, attribute) => sum + bytesOf(attribute), 0);
  });
  const { plain, encrypted } = mapEach(samples, median);
  return [`The record of ${label}, bytes`, plain, encrypted, ['100 more', encrypted <= plain + 100]];
}

export async function encryption({ few }: Run): Promise<void> {
  const counts = await calls(WAYS, NO_CACHE);
  const cpu = await cpuMicroseconds(WAYS, NO_CACHE, few(4000), few(40));
  const units = await writeUnits({ ...WAYS, floor: SUBJECTS.floor }, ordersJson(48 * 1024));
  const unitCells = mapEach(units, (value) => `${value} (${times(value / units.floor)})`);
  table(
    'With the cache off. CPU is taken through the real SDK, with a transport that answers at once.',
    ['Measure', 'Plain', 'With `encryptWith`', 'Limit'],
    [
      [
        'Calls: first, replay, another replay, no key',
        counts.plain,
        counts.encrypted,
        ['No more', counts.encrypted === counts.plain],
      ],
      [
        'CPU for a first request, µs',
        Math.round(cpu.plain),
        `${Math.round(cpu.encrypted)} (${times(cpu.encrypted / cpu.plain)})`,
        ['1.3×', cpu.encrypted <= 1.3 * cpu.plain],
      ],
      await recordRow('500 bytes', SMALL.body),
      // Compression cannot hide the header's size here.
      await recordRow('one random id', JSON.stringify({ id: randomUUID() })),
      [
        'Write units for 48 KB of JSON',
        unitCells.plain,
        unitCells.encrypted,
        ['0.33× the floor', units.encrypted <= 0.33 * units.floor],
      ],
    ],
  );
  await printGrowth(WAYS.encrypted, few(11));
}
