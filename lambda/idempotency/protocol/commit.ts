// The record move as `commit` makes it: inside a transaction, whose reply can be lost.
import { type Entry, isClaimOf, isSameRecord, type PackedRecord } from '../store/entry.ts';
import { countdown } from '../store/retry.ts';
import { read } from '../store/store.ts';
import { type CommitWrite, type TransactionResult, transactWithRecord } from '../store/transaction.ts';
import type { Hold, ToPayload } from './attempt.ts';
import { recordMs } from './budgets.ts';
import { canClaim, whileHeld } from './guards.ts';
import { prepareRecord } from './record.ts';

/** A commit that has decided how its attempt ends. */
export type FinalCommit =
  | { kind: 'written'; record: PackedRecord }
  /** Another attempt has the key. */
  | { kind: 'lost'; error: unknown; found: Entry | undefined }
  /** It may have been applied, or may be yet. */
  | { kind: 'unknown'; error: unknown };

export type CommitResult =
  | FinalCommit
  /** The handler may commit again. */
  | Extract<TransactionResult, { kind: 'rejected' }>;

/** Writes the record in one transaction with the handler's items. */
export async function recordWithWrites(
  hold: Hold,
  writes: readonly CommitWrite[],
  toPayload: ToPayload,
): Promise<CommitResult> {
  const { table, cache, pk } = hold.attempt;
  const leftMs = countdown(recordMs(hold.attempt));
  const { entry, cached } = await prepareRecord(hold, toPayload, leftMs);
  // A third of the time is kept for finding out what happened.
  const sent = await transactWithRecord(table, writes, entry, whileHeld(hold), (leftMs() * 2) / 3);
  const result: CommitResult =
    sent.kind === 'written' ? { kind: 'written', record: entry } : await findOut(hold, entry, sent, leftMs());
  if (result.kind === 'written') cache?.set(pk, cached);
  return result;
}

async function findOut(
  { attempt, claim }: Hold,
  entry: PackedRecord,
  sent: Exclude<TransactionResult, { kind: 'written' }>,
  withinMs: number,
): Promise<CommitResult> {
  if (sent.kind === 'rejected' && !sent.inDoubt) return sent;
  let found: Entry | undefined;
  try {
    found = await read(attempt.table, attempt.pk, withinMs);
  } catch (error) {
    return { kind: 'unknown', error };
  }
  if (isSameRecord(entry, found)) return { kind: 'written', record: entry };
  const isTaken = !canClaim(attempt, found) && !isClaimOf(claim.ownerToken, found);
  return isTaken || sent.kind === 'guard_failed' ? { kind: 'lost', error: sent.error, found } : sent;
}
