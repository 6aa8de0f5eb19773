// The reads behind `list`. They are kept out of the store, since no function may scan. None asks for a response.
import {
  GetItemCommand,
  ScanCommand,
  type ScanCommandInput,
  type ScanCommandOutput,
} from '@aws-sdk/client-dynamodb';
import { isWorthRetrying, type SdkError } from '../../lambda/idempotency/store/faults.ts';
import type { Item } from '../../lambda/idempotency/store/item.ts';
import { LAST_ATTEMPT } from '../../lambda/idempotency/store/last-attempt.ts';
import { countdown, sleep, withRetries } from '../../lambda/idempotency/store/retry.ts';
import { fromSchema, keyOf, type TableSchema } from '../../lambda/idempotency/store/schema.ts';
import { withTimeout } from '../../lambda/idempotency/store/silence.ts';
import { send, type Table } from '../../lambda/idempotency/store/store.ts';
import { CALL_MS, failureOf } from '../table.ts';

/** What tells an item's state and its owner. */
const STATE_ATTRIBUTES = [
  ...['pk', 'expiresAt', 'graceSeconds', 'formatVersion', 'fingerprint', 'steps', LAST_ATTEMPT],
  ...['ownerToken', 'leaseEndsAtMs', 'unknownAtMs', 'paused', 'recordId'],
];
/** JSON escapes the quotes inside a label, so no label can hold this. */
const EARLY_ANSWER_MARK = '"unreached":[';
/** A page is up to 1 MB, so it may take far longer than the store lets a call be silent. */
const PAGE_SILENCE_MS = 20_000;
/** A scan can use up a table's read capacity, and giving up loses every page so far. */
const PAGE_PATIENCE_MS = 60_000;
const LONGEST_BACKOFF_MS = 2000;

/** Is told how many items each page has read, the ones that were filtered out included. */
export type OnPage = (scannedCount: number) => void;

/** With the wrong key names a scan finds nothing, and does not fail. One that starts at a key does. */
export async function checkKeys(table: Table): Promise<void> {
  const input = { ...inputOf(table, ['pk'], []), ExclusiveStartKey: keyOf(table.schema, 'list'), Limit: 1 };
  try {
    await withRetries(table, input, CALL_MS, (abortSignal) =>
      table.client.send(new ScanCommand(input), { abortSignal }),
    );
  } catch (error) {
    throw await failureOf(table, 'Scan', error);
  }
}

/** Every claim, every pause and every record that came early, expired or not. */
export function scanUnfinished(table: Table, onPage: OnPage): AsyncIterable<Item> {
  return scan(table, unfinishedScanOf(table), onPage);
}

export function unfinishedScanOf(table: Table): ScanCommandInput {
  const filters = [
    '(attribute_exists(#ownerToken) OR contains(#steps, :mark))',
    'attribute_exists(#formatVersion)',
  ];
  return inputOf(table, STATE_ATTRIBUTES, filters, { ':mark': { S: EARLY_ANSWER_MARK } });
}

/** Every item of the package's, with only its `pk`. */
export function scanPks(table: Table, onPage: OnPage): AsyncIterable<Item> {
  return scan(table, inputOf(table, ['pk'], []), onPage);
}

/** One item, with the attributes that `scanUnfinished` gives. */
export async function getState(table: Table, pk: string): Promise<Item | undefined> {
  const { name: TableName, schema } = table;
  const input = { TableName, Key: keyOf(schema, pk), ...projectionOf(schema, STATE_ATTRIBUTES) };
  try {
    const { Item } = await send<{ Item?: Item }>(table, new GetItemCommand(input), CALL_MS);
    return Item && fromSchema(schema, Item);
  } catch (error) {
    throw await failureOf(table, 'GetItem', error);
  }
}

function projectionOf(
  schema: TableSchema | undefined,
  attributes: string[],
): { ProjectionExpression: string; ExpressionAttributeNames: Record<string, string> } {
  const renamed: Record<string, string | undefined> = {
    pk: schema?.partitionKey,
    expiresAt: schema?.ttlAttribute,
  };
  const names = Object.fromEntries(attributes.map((name) => [`#${name}`, renamed[name] ?? name]));
  return { ProjectionExpression: Object.keys(names).join(', '), ExpressionAttributeNames: names };
}

/** In a shared table, the user's own items are filtered out before they leave DynamoDB. */
function inputOf(
  { name, schema }: Table,
  attributes: string[],
  filters: string[],
  filterValues: Item = {},
): ScanCommandInput {
  const { ProjectionExpression, ExpressionAttributeNames: names } = projectionOf(schema, attributes);
  const clauses = [...filters];
  const values = { ...filterValues };
  for (const [attribute, value] of schema ? Object.entries(keyOf(schema, '')) : []) {
    const isPartitionKey = attribute === schema?.partitionKey;
    clauses.push(isPartitionKey ? 'begins_with(#pk, :pk)' : '#sortKey = :sortKey');
    values[isPartitionKey ? ':pk' : ':sortKey'] = value;
  }
  return {
    TableName: name,
    ProjectionExpression,
    FilterExpression: clauses.join(' AND ') || undefined,
    ExpressionAttributeNames: { ...names, ...(schema?.sortKey && { '#sortKey': schema.sortKey }) },
    ExpressionAttributeValues: Object.keys(values).length > 0 ? values : undefined,
  };
}

async function* scan(table: Table, input: ScanCommandInput, onPage: OnPage): AsyncIterable<Item> {
  let start: Item | undefined;
  do {
    const page = await readPage(table, { ...input, ExclusiveStartKey: start });
    onPage(page.ScannedCount ?? 0);
    for (const item of page.Items ?? []) yield fromSchema(table.schema, item);
    start = page.LastEvaluatedKey;
  } while (start);
}

async function readPage(table: Table, input: ScanCommandInput): Promise<ScanCommandOutput> {
  const leftMs = countdown(PAGE_PATIENCE_MS);
  const patience = { limitMs: PAGE_SILENCE_MS, spareMs: () => 0, onQueued: () => {} };
  for (let backoffMs = 50; ; backoffMs = Math.min(backoffMs * 2, LONGEST_BACKOFF_MS)) {
    try {
      return await withTimeout(table.client, patience, (abortSignal) =>
        table.client.send(new ScanCommand(input), { abortSignal }),
      );
    } catch (error) {
      if (!isWorthRetrying(error as SdkError) || leftMs() < backoffMs)
        throw await failureOf(table, 'Scan', error);
      await sleep(backoffMs);
    }
  }
}
