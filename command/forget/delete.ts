// The deletes behind `forget`. They are kept out of the store, so that no function's bundle has them.
import { DeleteItemCommand, type DeleteItemCommandInput } from '@aws-sdk/client-dynamodb';
import { isWorthRetrying, mayHaveApplied, type SdkError } from '../../lambda/idempotency/store/faults.ts';
import type { Item } from '../../lambda/idempotency/store/item.ts';
import { piecePkOf } from '../../lambda/idempotency/store/keys.ts';
import { keyOf, toSchema } from '../../lambda/idempotency/store/schema.ts';
import { getItem, send, type Table } from '../../lambda/idempotency/store/store.ts';
import { CALL_MS, failureOf } from '../table.ts';

/** Every claim has the one and every record the other, so no later write can pass for an item that had neither. */
const IDENTITY = ['ownerToken', 'recordId'];
/** Far more than any response needs. A damaged count must not keep the command going for ever. */
const MOST_PIECES = 100;

/**
 * - `deleted`: the item is gone.
 * - `changed`: another stands in its place, and nothing was deleted.
 * - `replaced`: another stands in its place, and a call that got no reply may have made room for it.
 */
export type Deletion = 'deleted' | 'changed' | 'replaced';

/**
 * The condition names every attribute, so a copy of the call that arrives twice or late harms no other item.
 * `sequel` ends the message of a failure, in place of what is known of this one item.
 */
export async function deleteIfUnchanged(
  table: Table,
  pk: string,
  shown: Item,
  sequel?: string,
): Promise<Deletion> {
  let inDoubt = false;
  const shouldRetry = (error: SdkError): boolean => {
    inDoubt ||= mayHaveApplied(error);
    return isWorthRetrying(error);
  };
  const fail = async (action: string, error: unknown): Promise<never> => {
    const known = inDoubt ? 'The key may have been deleted: inspect it.' : '';
    throw await failureOf(table, action, error, sequel ?? known);
  };
  try {
    await deleteItem(table, pk, conditionOf(toSchema(table.schema, shown)), shouldRetry);
    return 'deleted';
  } catch (error) {
    if ((error as SdkError).name !== 'ConditionalCheckFailedException') return fail('DeleteItem', error);
  }
  const found = await getItem(table, pk, CALL_MS).catch((error) => fail('GetItem', error));
  if (!found) return 'deleted';
  // A record that was only edited still needs its pieces.
  const isSameRecord = found.recordId !== undefined && found.recordId.S === shown.recordId?.S;
  return inDoubt && !isSameRecord ? 'replaced' : 'changed';
}

/** Only once their record is gone: a record without its pieces could be neither replayed nor run. */
export async function deletePieces(
  table: Table,
  { recordId, pieces }: Item,
  sequel = 'The key is forgotten, but pieces of its response stay until they expire.',
): Promise<void> {
  if (!recordId?.S) return;
  try {
    for (let index = 0; index < Math.min(Number(pieces?.N), MOST_PIECES); index++) {
      await deleteItem(table, piecePkOf(recordId.S, index));
    }
  } catch (error) {
    throw await failureOf(table, 'DeleteItem', error, sequel);
  }
}

function conditionOf(shown: Item): Partial<DeleteItemCommandInput> {
  const names: Record<string, string> = {};
  const values: Item = {};
  const clauses = [...new Set([...Object.keys(shown), ...IDENTITY])].map((name, index) => {
    names[`#${index}`] = name;
    const value = shown[name];
    if (!value) return `attribute_not_exists(#${index})`;
    values[`:${index}`] = value;
    return `#${index} = :${index}`;
  });
  return {
    ConditionExpression: clauses.join(' AND '),
    ExpressionAttributeNames: names,
    ExpressionAttributeValues: values,
  };
}

async function deleteItem(
  table: Table,
  pk: string,
  condition?: Partial<DeleteItemCommandInput>,
  shouldRetry?: (error: SdkError) => boolean,
): Promise<void> {
  const command = new DeleteItemCommand({
    ...condition,
    TableName: table.name,
    Key: keyOf(table.schema, pk),
  });
  await send(table, command, CALL_MS, shouldRetry);
}
