// The key's item in DynamoDB. Each verb is safe to apply twice or late, and is retried for `withinMs`.
import {
  DeleteItemCommand,
  GetItemCommand,
  PutItemCommand,
  type PutItemCommandInput,
} from '@aws-sdk/client-dynamodb';
import type { Claim, Entry, Guard, PackedRecord, Paused } from './entry.ts';
import { mayYetWork, type SdkError } from './faults.ts';
import { entryOf, FORMAT_VERSION, type Item, itemOf, keyIdsValueOf } from './item.ts';
import { type Connection, countdown, withRetries } from './retry.ts';
import { describeKeys, expressionIn, fromSchema, keyOf, type TableSchema, toSchema } from './schema.ts';

export interface Table extends Connection {
  name: string;
  /** Absent for a table of the package's own. */
  schema?: TableSchema | undefined;
}

export interface PutResult {
  written: boolean;
  /** What stopped the write, if it is still there. */
  found?: Entry | undefined;
}

const ABSENT = 'attribute_not_exists(pk)';
const EXPIRED = 'expiresAt <= :now';
const STILL_EXPIRED = 'expiresAt = :seen';
const OWN_RECORD = 'recordId = :record';
// A finished record has neither a lease nor an owner token, so it matches none of the next three.
const LEASE_ENDED = 'leaseEndsAtMs <= :nowMs';
const OWN_CLAIM = 'ownerToken = :owner';
const UNSEALED_CLAIM = `${OWN_CLAIM} AND attribute_not_exists(unknownAtMs)`;
const NEEDS_NO_KEY = 'formatVersion = :version';
const SAME_BYTES = 'fingerprint = :fingerprint';
const SAME_MEANING = `(canonical = :canonical OR (attribute_not_exists(canonical) AND ${SAME_BYTES}))`;

/** A condition cannot ask for a subset, so the guard `free` lists every subset of its key ids. Six have 63. */
export const MOST_GUARDED_KEYS = 6;

export function conditionOf(
  { schema }: Table,
  guard: Guard,
): Pick<
  PutItemCommandInput,
  'ConditionExpression' | 'ExpressionAttributeNames' | 'ExpressionAttributeValues'
> {
  const { expression, values } = clausesOf(guard);
  return { ...expressionIn(schema, expression), ExpressionAttributeValues: values };
}

function clausesOf(guard: Guard): { expression: string; values?: Item } {
  if (guard.requires === 'absent') return { expression: ABSENT };
  if ('ownerToken' in guard) {
    const expression = guard.requires === 'claim' ? OWN_CLAIM : UNSEALED_CLAIM;
    return { expression, values: { ':owner': { S: guard.ownerToken } } };
  }
  if (guard.requires === 'record')
    return { expression: OWN_RECORD, values: { ':record': { S: guard.recordId } } };
  if (guard.requires === 'expired')
    return { expression: STILL_EXPIRED, values: { ':seen': { N: String(guard.expiresAt) } } };
  const { fingerprint, canonical } = guard.request;
  const keySets = subsetsOf(guard.keyIds).map((ids, index) => [`:keys${index}`, keyIdsValueOf(ids)] as const);
  const hasKeys = keySets.map(([name]) => ` OR bytes = ${name}`).join('');
  const abandoned = `${LEASE_ENDED} AND ${hasKeys ? `(${NEEDS_NO_KEY}${hasKeys})` : NEEDS_NO_KEY}`;
  return {
    expression: `${ABSENT} OR ${EXPIRED} OR (${abandoned} AND ${canonical ? SAME_MEANING : SAME_BYTES})`,
    values: {
      ...Object.fromEntries(keySets),
      ':now': { N: String(Math.floor(guard.nowMs / 1000)) },
      ':nowMs': { N: String(guard.nowMs) },
      ':version': FORMAT_VERSION,
      ':fingerprint': { S: fingerprint },
      ...(canonical && { ':canonical': { S: canonical } }),
    },
  };
}

/** All but the empty one. */
function subsetsOf(ids: readonly string[]): string[][] {
  const sets: string[][] = [];
  for (const id of ids) sets.push([id], ...sets.map((set) => [...set, id]));
  return sets;
}

export async function put(
  table: Table,
  entry: Claim | Paused | PackedRecord,
  guard: Guard,
  withinMs: number,
  shouldRetry?: (error: SdkError) => boolean,
): Promise<PutResult> {
  const leftMs = countdown(withinMs);
  const command = new PutItemCommand({
    TableName: table.name,
    Item: toSchema(table.schema, itemOf(entry)),
    ...conditionOf(table, guard),
    ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
  });
  try {
    await send(table, command, withinMs, shouldRetry);
    return { written: true };
  } catch (error) {
    if (!isConditionFailure(error)) throw error;
    // Some emulators, and old versions of the SDK, leave the item off the error.
    return {
      written: false,
      found: error.Item
        ? entryOf(fromSchema(table.schema, error.Item))
        : await read(table, entry.pk, leftMs()),
    };
  }
}

export async function read(table: Table, pk: string, withinMs: number): Promise<Entry | undefined> {
  const item = await getItem(table, pk, withinMs);
  return item && entryOf(item);
}

/** Deletes the claim that `guard` describes. If the key no longer holds it, there is nothing left to do. */
export async function release(table: Table, pk: string, guard: Guard, withinMs: number): Promise<void> {
  const command = new DeleteItemCommand({
    TableName: table.name,
    Key: keyOf(table.schema, pk),
    ...conditionOf(table, guard),
  });
  try {
    await send(table, command, withinMs, mayYetWork);
  } catch (error) {
    if (!isConditionFailure(error)) throw error;
  }
}

export async function getItem(table: Table, pk: string, withinMs: number): Promise<Item | undefined> {
  const command = new GetItemCommand({
    TableName: table.name,
    Key: keyOf(table.schema, pk),
    ConsistentRead: true,
  });
  const { Item } = await send<{ Item?: Item }>(table, command, withinMs);
  return Item && fromSchema(table.schema, Item);
}

/** Unconditional: only for an item whose `pk` has no other writer. */
export async function putItem(table: Table, item: Item, withinMs: number): Promise<void> {
  const command = new PutItemCommand({ TableName: table.name, Item: toSchema(table.schema, item) });
  await send(table, command, withinMs, mayYetWork);
}

export async function send<TOutput>(
  table: Table,
  command: GetItemCommand | PutItemCommand | DeleteItemCommand,
  withinMs: number,
  shouldRetry?: (error: SdkError) => boolean,
): Promise<TOutput> {
  const call = (abortSignal: AbortSignal): Promise<unknown> =>
    table.client.send(command as GetItemCommand, { abortSignal });
  try {
    return (await withRetries(table, command.input, withinMs, call, shouldRetry)) as TOutput;
  } catch (caught) {
    const error = caught as SdkError;
    // DynamoDB says that a key is wrong, but not which keys it got.
    if (error.name === 'ValidationException' && /key/i.test(error.message))
      error.message = `${describeKeys(table.schema)}. DynamoDB said: ${error.message}`;
    throw error;
  }
}

function isConditionFailure(error: unknown): error is SdkError & { Item?: Item } {
  return (error as SdkError).name === 'ConditionalCheckFailedException';
}
