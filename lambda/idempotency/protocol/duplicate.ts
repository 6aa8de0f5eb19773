// What an attempt gets when the key is not its own: the record, a refusal, or its turn after a wait.
import { type Claim, type Entry, isClaimOf, type StepList } from '../store/entry.ts';
import { mayYetWork } from '../store/faults.ts';
import { missingKeyError } from '../store/packing.ts';
import { countdown, sleep } from '../store/retry.ts';
import { type PutResult, put, read } from '../store/store.ts';
import type { Attempt, Ending } from './attempt.ts';
import { callMs, LAST_MOMENT_MS, waitMs } from './budgets.ts';
import { canClaim, isDifferentRequest, missingKeyId, stateFor, whileOwnedBy } from './guards.ts';
import { log } from './log.ts';
import { checkIsAuthentic, replayRecord } from './record.ts';

export const IN_PROGRESS: Ending = { kind: 'refused', code: 'idempotency_request_in_progress' };
export const REUSED: Ending = { kind: 'refused', code: 'idempotency_key_reused' };

/** Polls a key until there is an answer, or until this attempt can claim it or already has. */
export async function waitForKey(
  attempt: Attempt,
  found: Entry | undefined,
  waitLeftMs: () => number,
  ownerToken?: string,
): Promise<Ending | { kind: 'open'; entry: Entry | undefined }> {
  const { parentOperation, labels } = attempt;
  const leftAtFirstMs = waitLeftMs();
  let entry = found;
  while (entry && !isClaimOf(ownerToken, entry) && !canClaim(attempt, entry)) {
    if (entry.state === 'unreadable') throw new Error('The record is damaged, or from a later release');
    const keyId = missingKeyId(attempt, entry);
    if (keyId) throw missingKeyError(keyId);
    if (isDifferentRequest(attempt, entry)) {
      if (entry.state === 'finished') await checkIsAuthentic(attempt, entry);
      return REUSED;
    }
    const state = stateFor(attempt, entry);
    parentOperation?.noteStepFound(labels, entry, state);
    if (entry.state === 'finished') return replayRecord(attempt, entry);
    if (state === 'unknown') return outcomeUnknown(attempt);
    if (entry.state === 'running' && state === 'abandoned' && attempt.mode.atMostOnce) {
      // It was claimed without the option. Once one caller has had the 410, no instance may run it.
      const sealed = await seal(attempt, entry, { labels: entry.steps?.labels ?? [], isIncomplete: true });
      if (sealed.written) return outcomeUnknown(attempt);
      entry = sealed.found;
      continue;
    }
    const leftMs = waitLeftMs();
    if (leftMs <= 0) return IN_PROGRESS;
    // Pausing for a quarter of the time waited so far keeps both the lag and the number of reads low.
    await sleep(Math.min(Math.max(15, (leftAtFirstMs - leftMs) / 4), 500, leftMs));
    // Reads, because a failed put is billed as a write.
    entry = await read(attempt.table, attempt.pk, Math.min(callMs(attempt), waitLeftMs() + LAST_MOMENT_MS));
  }
  return { kind: 'open', entry };
}

/** For an attempt whose function has already run, and so must not claim the key again. That is left to the retry. */
export async function answerAsDuplicate(
  attempt: Attempt,
  known: Entry | undefined,
  ifOpen: Ending = IN_PROGRESS,
): Promise<Ending> {
  try {
    const found =
      known?.state === 'finished' ? known : await read(attempt.table, attempt.pk, callMs(attempt));
    if (canClaim(attempt, found)) return ifOpen;
    const next = await waitForKey(attempt, found, countdown(waitMs(attempt)));
    return next.kind === 'open' ? IN_PROGRESS : next;
  } catch (error) {
    return unavailable(attempt, error);
  }
}

/** Marks a claim's outcome as unknown, whatever any clock says. It keeps its owner, who may still record. */
export function seal(attempt: Attempt, claim: Claim, steps: StepList | undefined): Promise<PutResult> {
  const sealed = {
    ...claim,
    atMostOnce: true,
    leaseEndsAtMs: 0,
    steps: attempt.parentOperation ? undefined : steps,
  };
  return put(attempt.table, sealed, whileOwnedBy(claim), callMs(attempt), mayYetWork);
}

function outcomeUnknown({ logFields }: Attempt): Ending {
  log('error', 'Answered 410: an earlier attempt may have taken effect, so none may follow', logFields);
  return { kind: 'refused', code: 'idempotency_outcome_unknown' };
}

export function unavailable({ logFields }: Attempt, cause: unknown): Ending {
  log('error', 'Answered 503: the state of the key is not known', logFields, cause);
  return { kind: 'refused', code: 'idempotency_store_unavailable' };
}
