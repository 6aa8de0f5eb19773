// The life of a key, be it a request's, a step's or a `once` call's. An attempt puts a claim on the key, which
// keeps others out until its lease ends, and then replaces the claim with a record of the result. Each move is
// one conditional write, so it is decided by DynamoDB and by nothing else.
//
//   from       move                            to         guard
//   free       begin: claim                    running    no item, or still the expired one that was seen
//   running    record, or commit               finished   this owner's claim
//   running    give up, with nothing done      free       this owner's claim, not sealed by another
//   running    give up, perhaps half done      paused     the same
//   paused     begin: resume                   running    still the item that was seen; same fingerprint
//   running    (the lease ends)                abandoned
//   abandoned  begin: take over                running    still the claim that was seen; same fingerprint
//   any        (expiresAt passes)              free
//
//   with atMostOnce:
//   running    give up: seal, if it is unsure  unknown    this owner's claim
//   running    (the lease ends)                unknown
//   abandoned  begin: seal                     unknown    still that owner's claim
//
//   in a mode with no claim:
//   free       record, or commit               finished   still free, or paused or abandoned by the same request
//
// An operation may be half done once a step has an item, or once `downstreamKey` has been called. Its claim, and
// its pause if it has steps, name the encryption keys of all its attempts. Without those, an attempt makes no move.
//
// The owner of an abandoned or unknown claim can still finish, and no move leaves `finished`. Any write may
// be applied with its reply lost, or arrive twice or late: a guard is fixed when it is built, and a writer
// knows its own claim and record by their random ids.
import { type Claim, type Entry, isClaimOf, isSameRecord, isSameRequest } from '../store/entry.ts';
import { isWorthRetrying, mayHaveApplied, mayYetWork, type SdkError } from '../store/faults.ts';
import { countdown } from '../store/retry.ts';
import { put, read, release } from '../store/store.ts';
import type { Attempt, Ending, Hold, ToPayload } from './attempt.ts';
import { callMs, LAST_MOMENT_MS, recordMs, waitMs } from './budgets.ts';
import { checkLease, newClaim } from './claim.ts';
import { answerAsDuplicate, IN_PROGRESS, REUSED, unavailable, waitForKey } from './duplicate.ts';
import { pause } from './give-up.ts';
import { stateFor, whileHeld, whileOwnedBy, whileStill } from './guards.ts';
import { log } from './log.ts';
import { Operation } from './operation.ts';
import { prepareRecord, replay, warnOfEarlyAnswer } from './record.ts';

/** Even with no time to wait, a key is tried this often: to claim it, to take it over, and to start again. */
const MIN_ROUNDS = 3;

/** Decides whether this attempt runs its function. Whatever goes wrong here, it does not. */
export async function begin(attempt: Attempt): Promise<Hold | Ending> {
  const cached = attempt.cache?.get(attempt.pk);
  if (cached) return isSameRequest(cached, attempt) ? replay(cached.json) : REUSED;

  try {
    if (attempt.keys.fetch) await attempt.keys.fetch(callMs(attempt));
  } catch (error) {
    return unavailable(attempt, error);
  }

  attempt.parentOperation?.noteStepCalled(attempt.labels);
  const ownerToken = attempt.newId();
  const waitLeftMs = countdown(waitMs(attempt));
  let seen: Entry | undefined;
  try {
    for (let round = 0; round < MIN_ROUNDS || waitLeftMs() > 0; round++) {
      const nowMs = Date.now();
      const claim = newClaim(attempt, ownerToken, seen, nowMs);
      const found = await take(attempt, claim, seen);
      if (found === claim) return holdOf(attempt, claim, seen, nowMs);
      const next = await waitForKey(attempt, found, waitLeftMs, ownerToken);
      if (next.kind !== 'open') return next;
      if (isClaimOf(ownerToken, next.entry)) return holdOf(attempt, next.entry as Claim, seen, nowMs);
      seen = next.entry;
    }
    return IN_PROGRESS;
  } catch (error) {
    if (attempt.mode.atMostOnce) await withdraw(attempt, ownerToken, seen);
    return unavailable(attempt, error);
  }
}

/** An `atMostOnce` claim that has landed would turn into a 410, although nothing ran. */
async function withdraw(attempt: Attempt, ownerToken: string, replaced: Entry | undefined): Promise<void> {
  const guard = whileOwnedBy({ ownerToken });
  const withinMs = Math.min(callMs(attempt), LAST_MOMENT_MS);
  try {
    if (replaced?.state === 'paused') await pause(attempt, replaced, guard, withinMs);
    else await release(attempt.table, attempt.pk, guard, withinMs);
  } catch {
    // The claim may still be there, so `inspect` and `forget` must be able to find it.
    attempt.parentOperation?.noteStepClaimed(attempt.labels);
  }
}

/** Puts `claim` in the place of `seen`, and gives what the key then holds. */
async function take(attempt: Attempt, claim: Claim, seen: Entry | undefined): Promise<Entry | undefined> {
  const { table, pk, mode, parentOperation } = attempt;
  if (mode.opensWith === 'read' && !seen) return (await read(table, pk, callMs(attempt))) ?? claim;
  if (mode.opensWith !== 'claim') return claim;
  let mayLandLate = false;
  const shouldRetry = (error: SdkError): boolean => {
    mayLandLate ||= mayHaveApplied(error);
    return isWorthRetrying(error);
  };
  try {
    // The claim that stops this put may be an earlier copy of it, whose reply was lost.
    const { written, found } = await put(table, claim, whileStill(seen), callMs(attempt), shouldRetry);
    return written ? claim : found;
  } finally {
    // An unanswered put may land after this attempt has ended, and leave a step that no list has. With the list
    // marked as incomplete, the key is paused and not deleted, so that step stays part of this operation.
    if (mayLandLate && mode.atMostOnce) parentOperation?.noteUnlistedSteps();
  }
}

function holdOf(attempt: Attempt, claim: Claim, replaced: Entry | undefined, claimedAtMs: number): Hold {
  const { parentOperation, logFields } = attempt;
  checkLease(claim.leaseEndsAtMs);
  const previousState = replaced && stateFor(attempt, replaced);
  const [tookOver, resumed] = [previousState === 'abandoned', previousState === 'paused'];
  if (tookOver) log('warn', 'Took over an abandoned claim; its operation may have taken effect', logFields);
  parentOperation?.noteStepClaimed(attempt.labels);
  return {
    kind: 'held',
    attempt,
    claim,
    tookOver,
    resumed,
    claimedAtMs,
    // It begins once it has the key. While a slow claim was on its way, the last operation may have ended.
    operation: parentOperation ?? new Operation(claim, Date.now(), { tookOver, resumed }),
  };
}

export async function record(hold: Hold, toPayload: ToPayload, commitMayLandLate: boolean): Promise<Ending> {
  const { attempt } = hold;
  const { mode } = attempt;
  const leftMs = countdown(recordMs(attempt));
  const { entry, cached } = await prepareRecord(hold, toPayload, leftMs);
  try {
    const { written, found } = await put(attempt.table, entry, whileHeld(hold), leftMs(), mayYetWork);
    if (written || isSameRecord(entry, found)) {
      attempt.cache?.set(attempt.pk, cached);
      if (entry.steps?.unreached) warnOfEarlyAnswer(attempt, entry.steps.unreached);
    } else if (mode.replaysWinner || (commitMayLandLate && found?.state === 'finished'))
      return answerAsDuplicate(attempt, found);
    else if (mode.opensWith === 'claim') throw new Error("The claim is no longer this request's");
    return { kind: 'ran' };
  } catch (error) {
    if (mode.needsRecord) return unavailable(attempt, error);
    const then = mode.atMostOnce ? 'gets a 410' : 'may run the operation again';
    log('error', `The record was not written; a retry after the lease ${then}`, attempt.logFields, error);
    return { kind: 'unrecorded' };
  }
}
