// The key's item in DynamoDB. Each verb is safe to apply twice or late, and is retried for `withinMs`.
import {
  DeleteItemCommand,
  type DynamoDBClient,
  GetItemCommand,
  PutItemCommand,
} from '@aws-sdk/client-dynamodb';
import type { Claim, Entry, FinishedRecord, Guard } from './entry.ts';
import type { SdkError } from './faults.ts';
import { entryOf, FORMAT_VERSION, type Item, itemOf } from './item.ts';
import { countdown, persist } from './retry.ts';

export interface Table {
  client: DynamoDBClient;
  name: string;
}

export interface PutResult {
  written: boolean;
  /** What stood under the key: the entry that was replaced, or the one that stopped the write. */
  found: Entry | undefined;
}

const ABSENT = 'attribute_not_exists(pk)';
const EXPIRED = 'expiresAt <= :now';
// Only claims have a lease or an owner token, so neither of these can match a finished record.
const ABANDONED = 'leaseEndsAtMs <= :nowMs AND fingerprint = :fingerprint AND formatVersion = :version';
const OWN_CLAIM = 'ownerToken = :owner';
const FREE = `${ABSENT} OR ${EXPIRED} OR (${ABANDONED})`;

export function conditionOf(guard: Guard): { expression: string; values: Item } {
  if (guard.requires === 'claim')
    return { expression: OWN_CLAIM, values: { ':owner': { S: guard.ownerToken } } };
  return {
    expression: FREE,
    values: {
      ':now': { N: String(Math.floor(guard.nowMs / 1000)) },
      ':nowMs': { N: String(guard.nowMs) },
      ':fingerprint': { S: guard.fingerprint },
      ':version': FORMAT_VERSION,
    },
  };
}

export async function put(
  table: Table,
  entry: Claim | FinishedRecord,
  guard: Guard,
  withinMs: number,
): Promise<PutResult> {
  const leftMs = countdown(withinMs);
  const { expression, values } = conditionOf(guard);
  const command = new PutItemCommand({
    TableName: table.name,
    Item: itemOf(entry),
    ConditionExpression: expression,
    ExpressionAttributeValues: values,
    // What a claim replaces tells a takeover from a first run, and costs no capacity.
    ReturnValues: entry.state === 'running' ? 'ALL_OLD' : undefined,
    ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
  });
  try {
    const { Attributes } = await persist(withinMs, (abortSignal) =>
      table.client.send(command, { abortSignal }),
    );
    return { written: true, found: Attributes && entryOf(Attributes) };
  } catch (error) {
    if (!isConditionFailure(error)) throw error;
    // Some emulators leave the item off the error.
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

/** Deletes the claim if it is still this owner's. If it is not, there is nothing left to do. */
export async function release(table: Table, claim: Claim, withinMs: number): Promise<void> {
  const { expression, values } = conditionOf({ requires: 'claim', ownerToken: claim.ownerToken });
  const command = new DeleteItemCommand({
    TableName: table.name,
    Key: { pk: { S: claim.pk } },
    ConditionExpression: expression,
    ExpressionAttributeValues: values,
  });
  try {
    await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }));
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
  await persist(withinMs, (abortSignal) => table.client.send(command, { abortSignal }));
}

function isConditionFailure(error: unknown): error is SdkError & { Item?: Item } {
  return (error as SdkError).name === 'ConditionalCheckFailedException';
}
