import { serialise } from '../http/response.ts';
import { recordMs } from '../protocol/budgets.ts';
import { commitRun } from '../protocol/protocol.ts';
import { type CommitWrite, transact, transactWithRecord } from '../store/transaction.ts';
import { type Invocation, invocationOf, remainingMsOf } from './invocation.ts';

/** A transaction takes 100 actions, and the record is one. */
const MAX_WRITES = 99;

/**
 * Writes the handler's items and the record in one DynamoDB transaction, so that neither exists without
 * the other: `return commit(context, [{ Put }], response)`. `response` is what replays, so it must be the
 * final gateway response. On a request with no key, this is a plain transaction.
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
  const invocation = invocationOf(context, 'commit');
  if (!Array.isArray(writes) || writes.length > MAX_WRITES) {
    throw new TypeError(`commit takes an array of at most ${MAX_WRITES} writes, such as [{ Put: { ... } }].`);
  }
  // Commits take turns, and the middleware waits for the last before it settles the key.
  const earlier = invocation.committed ?? Promise.resolve(false);
  const turn = earlier.then((committed) => {
    if (committed)
      throw new Error('commit has already gone through for this request. Put all writes in one commit.');
    return write(invocation, context, writes, response);
  });
  invocation.committed = turn.then(
    () => true,
    () => earlier,
  );
  await turn;
  return response;
}

async function write(
  { run, client, replayCookies }: Invocation,
  context: object,
  writes: readonly CommitWrite[],
  response: unknown,
): Promise<void> {
  if (run) {
    await commitRun(run, serialise(response, replayCookies), (record, guard, withinMs) =>
      transactWithRecord(run.attempt.table, writes, record, guard, withinMs),
    );
  } else if (writes.length > 0) {
    await transact(client(), writes, recordMs({ remainingMs: () => remainingMsOf(context) }));
  }
}
