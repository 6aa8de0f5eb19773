import { recordMs } from '../protocol/budgets.ts';
import { recordWithWrites } from '../protocol/commit.ts';
import { type CommitWrite, transact } from '../store/transaction.ts';
import { runOf } from './run/enclosing.ts';

/** A transaction takes 100 actions, and the record is one. */
const MAX_WRITES = 99;

/**
 * Writes your items and the stored response in one DynamoDB transaction, so they are never written twice.
 * Retries get `response`, so in a handler it must be the final gateway response. In a `step` or a `once`
 * function, it is that function's result. With no key, this is a plain transaction.
 *
 * If a condition in `writes` fails, it throws the SDK's `TransactionCanceledException`, and you may answer or
 * commit again. If another attempt has the key, or DynamoDB does not answer, it throws an `Error`, and the caller
 * is answered for you.
 *
 * @example
 * export const handler = wrap(async (_event, context) => {
 *   const order = { id: crypto.randomUUID() };
 *   const response = { statusCode: 201, body: JSON.stringify(order) };
 *   return commit(context, [{ Put: { TableName: 'orders', Item: order } }], response);
 * });
 */
export async function commit<TResponse>(
  context: object,
  writes: readonly CommitWrite[],
  response: TResponse,
): Promise<TResponse> {
  const run = runOf(context, 'commit');
  if (!Array.isArray(writes) || writes.length > MAX_WRITES) {
    throw new TypeError(`commit takes an array of at most ${MAX_WRITES} writes, such as [{ Put: { ... } }].`);
  }
  await run.commit(response, async (toPayload) => {
    const { hold, engine, remainingMs } = run;
    if (hold) return recordWithWrites(hold, writes, toPayload);
    if (run.seam) run.seam.writes.push(...writes);
    else if (writes.length > 0)
      await transact({ client: engine.client(), remainingMs }, writes, run.newId(), recordMs(run));
    return undefined;
  });
  return response;
}
