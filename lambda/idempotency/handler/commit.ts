import { recordMs } from '../protocol/budgets.ts';
import { recordWithWrites } from '../protocol/commit.ts';
import { type CommitWrite, transact } from '../store/transaction.ts';
import { runOf } from './enclosing.ts';

/** A transaction takes 100 actions, and the record is one. */
const MAX_WRITES = 99;

/**
 * Writes the handler's items and the record in one DynamoDB transaction, so that neither exists without
 * the other: `return commit(context, [{ Put }], response)`. `response` is what replays, so it must be the
 * final gateway response or, in a `step` or `once` function, its value. With no key, this is a plain transaction.
 *
 * If a condition in `writes` fails, it throws the SDK's `TransactionCanceledException`, and the handler may
 * answer or commit again. If the key is another request's or the outcome is unknown, it throws an `Error`,
 * and the middleware answers the caller.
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
  await run.commit(response, async (toJson) => {
    if (run.hold) await recordWithWrites(run.hold, writes, toJson);
    else if (writes.length > 0) await transact(run.engine.client(), writes, recordMs(run));
  });
  return response;
}
