import { recordMs } from '../protocol/budgets.ts';
import { commitRun } from '../protocol/commit-run.ts';
import { type CommitWrite, transact } from '../store/transaction.ts';
import { scopeOf } from './context.ts';
import { type Snapshot, toStored } from './scope.ts';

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
  const scope = scopeOf(context, 'commit');
  if (!Array.isArray(writes) || writes.length > MAX_WRITES) {
    throw new TypeError(`commit takes an array of at most ${MAX_WRITES} writes, such as [{ Put: { ... } }].`);
  }
  // Commits take turns, and the key is not settled before the last has ended.
  const earlier = scope.committed ?? Promise.resolve(undefined);
  const turn = earlier.then(async (committed): Promise<Snapshot> => {
    if (committed)
      throw new Error('commit has already gone through for this request. Put all writes in one commit.');
    const json = scope.serialise(response);
    if (scope.run) await commitRun(scope.run, writes, () => toStored(scope, json));
    else if (writes.length > 0) await transact(scope.engine.client(), writes, recordMs(scope));
    return { value: response, json };
  });
  scope.committed = turn.catch(() => earlier);
  await turn;
  return response;
}
