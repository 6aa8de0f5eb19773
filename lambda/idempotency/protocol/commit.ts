// The record move as `commit` makes it: inside a transaction, whose verdict can be lost or be another's doing.
import { type Entry, type FinishedRecord, isClaimOf, isSameRecord } from '../store/entry.ts';
import { countdown } from '../store/retry.ts';
import { read } from '../store/store.ts';
import { type CommitWrite, type TransactionResult, transactWithRecord } from '../store/transaction.ts';
import type { Hold, ToPayload } from './attempt.ts';
import { recordMs } from './budgets.ts';
import { isOpen, whileHeld } from './guards.ts';
import { prepareRecord } from './record.ts';

/** Writes the record in one transaction with the handler's items. It rejects unless that is known to be done. */
export async function recordWithWrites(
  hold: Hold,
  writes: readonly CommitWrite[],
  toPayload: ToPayload,
): Promise<void> {
  const { attempt } = hold;
  if (!hold.commit) {
    const leftMs = countdown(recordMs(attempt));
    const { entry, cached } = await prepareRecord(hold, toPayload, leftMs);
    // A third of the time is kept for finding out what happened.
    const result = await transactWithRecord(
      attempt.table,
      writes,
      entry,
      whileHeld(hold),
      (leftMs() * 2) / 3,
    );
    hold.commit =
      result.kind === 'written'
        ? { kind: 'written', record: entry }
        : await findOut(hold, entry, result, leftMs());
    if (hold.commit.kind === 'written') attempt.cache?.set(attempt.pk, cached);
  }
  if (hold.commit.kind === 'written') return;
  const why = hold.commit.kind === 'lost' ? 'another request has this key' : 'DynamoDB gave no verdict';
  throw new Error(`commit did not go through: ${why}. The middleware answers the caller.`, {
    cause: hold.commit.error,
  });
}

async function findOut(
  hold: Hold,
  entry: FinishedRecord,
  result: Exclude<TransactionResult, { kind: 'written' }>,
  withinMs: number,
): Promise<NonNullable<Hold['commit']>> {
  const { attempt, claim } = hold;
  if (result.kind === 'rejected' && !result.inDoubt) throw result.error;
  let found: Entry | undefined;
  try {
    found = await read(attempt.table, attempt.pk, withinMs);
  } catch (error) {
    return { kind: 'unknown', error };
  }
  if (isSameRecord(entry, found)) return { kind: 'written', record: entry };
  const isAnothers = !isOpen(attempt, found) && !isClaimOf(claim.ownerToken, found);
  if (isAnothers || result.kind === 'guard_failed') return { kind: 'lost', error: result.error, found };
  if (result.kind === 'unknown') return result;
  hold.strayCommit = true;
  throw result.error;
}
