// The store's verb for `commit`. It has its own file so that only bundles that use `commit` get
// @aws-sdk/lib-dynamodb.
import { TransactWriteCommand, type TransactWriteCommandInput } from '@aws-sdk/lib-dynamodb';
import type { Guard, PackedRecord } from './entry.ts';
import { isBusyReason, isWorthRetrying, mayHaveApplied, mayYetWork, type SdkError } from './faults.ts';
import { uniqueId } from './ids.ts';
import { type Item, itemOf } from './item.ts';
import { type Connection, withRetries } from './retry.ts';
import { toSchema } from './schema.ts';
import { conditionOf, type Table } from './store.ts';

/**
 * One action of a transaction, as `@aws-sdk/lib-dynamodb` takes it.
 *
 * @example
 * const write: CommitWrite = { Put: { TableName: 'orders', Item: { id: 'order-7' } } };
 */
export type CommitWrite = NonNullable<TransactWriteCommandInput['TransactItems']>[number];

export type TransactionResult =
  | { kind: 'written' }
  /** The record's guard failed. An earlier copy of this same transaction may be why. */
  | { kind: 'guard_failed'; error: unknown }
  /**
   * DynamoDB turned the writes down. With `inDoubt`, an earlier copy of the call got no verdict. With
   * `isTransient`, the writes are not at fault: the time ran out while they were throttled, say.
   */
  | { kind: 'rejected'; error: unknown; inDoubt: boolean; isTransient: boolean }
  /** No verdict, on the transaction or on its guard. It may have been applied, or may be yet. */
  | { kind: 'unknown'; error: unknown };

/** Every copy carries one `token`, so DynamoDB applies the transaction once however often it arrives. */
export async function transact(
  connection: Connection,
  writes: readonly CommitWrite[],
  token: string,
  withinMs: number,
  shouldRetry?: (error: SdkError) => boolean,
): Promise<void> {
  const input = { TransactItems: [...writes], ClientRequestToken: token };
  // A plain client sends this command too. DynamoDBDocumentClient.from() would change the user's client.
  const send = (abortSignal: AbortSignal): Promise<unknown> =>
    connection.client.send(new TransactWriteCommand(input), { abortSignal });
  await withRetries(connection, input, withinMs, send, shouldRetry);
}

export async function transactWithRecord(
  table: Table,
  writes: readonly CommitWrite[],
  record: PackedRecord,
  guard: Guard,
  withinMs: number,
): Promise<TransactionResult> {
  const { ExpressionAttributeValues: values, ...condition } = conditionOf(table, guard);
  const Put = {
    TableName: table.name,
    Item: plainOf(toSchema(table.schema, itemOf(record))),
    ...condition,
    ExpressionAttributeValues: values && plainOf(values),
  };
  let inDoubt = false;
  const shouldRetry = (error: SdkError): boolean => {
    inDoubt ||= mayHaveApplied(error);
    // While the key is busy, a failed write may be a duplicate's doing. Only the guard's verdict tells.
    if (isBusyReason(error.CancellationReasons?.[writes.length])) return true;
    return isTransient(error);
  };
  try {
    await transact(table, [...writes, { Put }], uniqueId(record.recordId), withinMs, shouldRetry);
    return { kind: 'written' };
  } catch (caught) {
    const error = caught as SdkError;
    // The record's reason is taken off, so the handler finds one reason for each of its own writes.
    const [reason] = error.CancellationReasons?.splice(writes.length) ?? [];
    if (reason?.Code === 'ConditionalCheckFailed') return { kind: 'guard_failed', error };
    if (isBusyReason(reason)) return { kind: 'unknown', error };
    const decided = reason?.Code === 'None' && !isWorthRetrying(error);
    return inDoubt && !decided
      ? { kind: 'unknown', error }
      : { kind: 'rejected', error, inDoubt, isTransient: isTransient(error) };
  }
}

function isTransient(error: SdkError): boolean {
  // Other errors that arise in this process are mistakes in the handler's writes, and must reach it at once.
  const isOutside = error.$metadata || error.name === 'CredentialsProviderError';
  return isOutside ? mayYetWork(error) : isWorthRetrying(error);
}

/** The command marshals the whole transaction, so the record goes in as plain values. */
function plainOf(item: Item): Record<string, unknown> {
  return Object.fromEntries(Object.entries(item).map(([name, { S, N, B }]) => [name, S ?? B ?? Number(N)]));
}
