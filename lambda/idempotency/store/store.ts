// The key's item in DynamoDB. Each verb is safe to apply twice or late, and is retried for `withinMs`.
import {
  DeleteItemCommand,
  type DynamoDBClient,
  GetItemCommand,
  PutItemCommand,
} from '@aws-sdk/client-dynamodb';
import type { Claim, Entry, FinishedRecord, Guard } from './entry.ts';
import { mayYetWork, type SdkError } from './faults.ts';
import { entryOf, FORMAT_VERSION, type Item, itemOf } from './item.ts';
import { countdown, persist } from './retry.ts';

export interface Table {
  client: DynamoDBClient;
  name: string;
}

export interface PutResult {
  written: boolean;
  /** What stopped the write, if it is still there. */
  found?: Entry | undefined;
}

const ABSENT = 'attribute_not_exists(pk)';
const EXPIRED = 'expiresAt <= :now';
const STILL_EXPIRED = 'expiresAt = :seen';
// Only claims have a lease or an owner token, so neither of these can match a finished record.
const ABANDONED = 'leaseEndsAtMs <= :nowMs AND formatVersion = :version';
const OWN_CLAIM = 'ownerToken = :owner';
const UNSEALED_CLAIM = `${OWN_CLAIM} AND attribute_not_exists(unknownAtMs)`;
const SAME_BYTES = 'fingerprint = :fingerprint';
const SAME_MEANING = `(canonical = :canonical OR (attribute_not_exists(canonical) AND ${SAME_BYTES}))`;

export function conditionOf(guard: Guard): { expression: string; values?: Item } {
  if (guard.requires === 'absent') return { expression: ABSENT };
  if ('ownerToken' in guard) {
    const expression = guard.requires === 'claim' ? OWN_CLAIM : UNSEALED_CLAIM;
    return { expression, values: { ':owner': { S: guard.ownerToken } } };
  }
  if (guard.requires === 'expired')
    return { expression: STILL_EXPIRED, values: { ':seen': { N: String(guard.expiresAt) } } };
  const { fingerprint, canonical } = guard.request;
  return {
    expression: `${ABSENT} OR ${EXPIRED} OR (${ABANDONED} AND ${canonical ? SAME_MEANING : SAME_BYTES})`,
    values: {
      ':now': { N: String(Math.floor(guard.nowMs / 1000)) },
      ':nowMs': { N: String(guard.nowMs) },
      ':version': FORMAT_VERSION,
      ':fingerprint': { S: fingerprint },
      ...(canonical && { ':canonical': { S: canonical } }),
    },
  };
}

export async function put(
  table: Table,
  entry: Claim | FinishedRecord,
  guard: Guard,
  withinMs: number,
  shouldRetry?: (error: SdkError) => boolean,
): Promise<PutResult> {
  const leftMs = countdown(withinMs);
  const { expression, values } = conditionOf(guard);
  const command = new PutItemCommand({
    TableName: table.name,
    Item: itemOf(entry),
    ConditionExpression: expression,
    ExpressionAttributeValues: values,
    ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
  });
  try {
    await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }), shouldRetry);
    return { written: true };
  } catch (error) {
    if (!isConditionFailure(error)) throw error;
    // Some emulators, and old versions of the SDK, leave the item off the error.
    return {
      written: false,
      found: error.Item ? entryOf(error.Item) : await read(table, entry.pk, leftMs()),
    };
  }
}

export async function read(table: Table, pk: string, withinMs: number): Promise<Entry | undefined> {
  const item = await getItem(table, pk, withinMs);
  return item && entryOf(item);
}

/** Deletes the claim that `guard` describes. If the key no longer holds it, there is nothing left to do. */
export async function release(table: Table, pk: string, guard: Guard, withinMs: number): Promise<void> {
  const { expression, values } = conditionOf(guard);
  const command = new DeleteItemCommand({
    TableName: table.name,
    Key: { pk: { S: pk } },
    ConditionExpression: expression,
    ExpressionAttributeValues: values,
  });
  try {
    await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }), mayYetWork);
  } catch (error) {
    if (!isConditionFailure(error)) throw error;
  }
}

export async function getItem(table: Table, pk: string, withinMs: number): Promise<Item | undefined> {
  const command = new GetItemCommand({ TableName: table.name, Key: { pk: { S: pk } }, ConsistentRead: true });
  return (await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }))).Item;
}

/** Unconditional: only for an item whose `pk` has no other writer. */
export async function putItem(table: Table, item: Item, withinMs: number): Promise<void> {
  const command = new PutItemCommand({ TableName: table.name, Item: item });
  await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }), mayYetWork);
}

function isConditionFailure(error: unknown): error is SdkError & { Item?: Item } {
  return (error as SdkError).name === 'ConditionalCheckFailedException';
}
