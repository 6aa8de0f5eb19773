// The life of a key, be it a request's, a step's or a `once` call's. An attempt puts a claim on the key, which
// keeps others out until its lease ends, and then replaces the claim with a record of the result. Each move is
// one conditional write, so it is decided by DynamoDB and by nothing else.
//
//   from       move                            to         guard
//   free       begin: claim                    running    no item, or still the expired one that was seen
//   running    record, or commit               finished   this owner's claim
//   running    give up, if no step has an item free       this owner's claim, not sealed by another
//   running    give up, if one may have one    paused     the same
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
// The owner of an abandoned or unknown claim can still finish, and no move leaves `finished`. Any write may
// be applied with its reply lost, or arrive twice or late: a guard is fixed when it is built, and a writer
// knows its own claim and record by their random ids.
import { randomUUID } from 'node:crypto';
import {
  type Claim,
  type Entry,
  endOf,
  type Guard,
  isClaimOf,
  isSameRecord,
  isSameRequest,
  type Paused,
} from '../store/entry.ts';
import { isWorthRetrying, mayHaveApplied, mayYetWork, type SdkError } from '../store/faults.ts';
import { countdown } from '../store/retry.ts';
import { put, read, release } from '../store/store.ts';
import type { Attempt, Ending, FailureKind, Hold, ToPayload } from './attempt.ts';
import { callMs, LAST_MOMENT_MS, leaseMs, recordMs, waitMs } from './budgets.ts';
import { answerAsDuplicate, IN_PROGRESS, REUSED, seal, unavailable, waitForKey } from './duplicate.ts';
import { stateFor, whileHeld, whileOwnedBy, whileStill } from './guards.ts';
import { log } from './log.ts';
import { Operation, STEP_GRACE_SECONDS } from './operation.ts';
import { prepareRecord, replay } from './record.ts';

/** Even with no time to wait, a key is tried this often: to claim it, to take it over, and to start again. */
const MIN_ROUNDS = 3;

/** Decides whether this attempt runs its function. Whatever goes wrong here, it does not. */
export async function begin(attempt: Attempt): Promise<Hold | Ending> {
  const cached = attempt.cache?.get(attempt.pk);
  if (cached) return isSameRequest(cached, attempt) ? replay(cached.json) : REUSED;

  const ownerToken = randomUUID();
  const waitLeftMs = countdown(waitMs(attempt));
  let seen: Entry | undefined;
  try {
    for (let round = 0; round < MIN_ROUNDS || waitLeftMs() > 0; round++) {
      const nowMs = Date.now();
      const found = await take(attempt, newClaim(attempt, ownerToken, seen, nowMs), seen);
      const next = await waitForKey(attempt, found, waitLeftMs, ownerToken);
      if (next.kind !== 'open') return next;
      if (isClaimOf(ownerToken, next.entry)) return holdOf(attempt, next.entry as Claim, seen, nowMs);
      seen = next.entry;
    }
    return IN_PROGRESS;
  } catch (error) {
    // A claim of ours that has landed would turn into a 410, although nothing ran.
    if (attempt.mode.atMostOnce) {
      const withinMs = Math.min(callMs(attempt), LAST_MOMENT_MS);
      const paused = seen?.state === 'paused' ? seen : undefined;
      await freeOrPause(attempt, whileOwnedBy({ ownerToken }), paused, withinMs).catch(() => {
        attempt.parentOperation?.addStep(attempt.labels);
      });
    }
    return unavailable(attempt, error);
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
    if (mayLandLate && mode.atMostOnce) parentOperation?.markIncomplete();
  }
}

function newClaim(attempt: Attempt, ownerToken: string, seen: Entry | undefined, nowMs: number): Claim {
  const { pk, fingerprint, canonical, parentOperation } = attempt;
  const head = {
    state: 'running',
    pk,
    fingerprint,
    ownerToken,
    atMostOnce: attempt.mode.atMostOnce,
  } as const;
  if (parentOperation) {
    const expiresAt = parentOperation.endsAt + STEP_GRACE_SECONDS;
    // No step starts in the last minute before TTL may delete its item, since a finished one would then look new.
    const leaseEndsAtMs = checkLease(Math.min(parentOperation.leaseEndsAtMs, (expiresAt - 60) * 1000));
    return { ...head, canonical, leaseEndsAtMs, expiresAt, graceSeconds: STEP_GRACE_SECONDS };
  }
  const leaseEndsAtMs = nowMs + leaseMs(attempt);
  // A claim that expired before its lease would let a second run start beside the first.
  const leaseEndsAt = Math.ceil(leaseEndsAtMs / 1000);
  if (!seen || !('ownerToken' in seen) || endOf(seen) * 1000 <= nowMs) {
    const expiresAt = Math.max(Math.ceil(nowMs / 1000) + attempt.ttlSeconds, leaseEndsAt);
    return { ...head, canonical, leaseEndsAtMs, expiresAt };
  }
  // The operation goes on, and keeps its end, its steps and the hash that `downstreamKey` is made from.
  const expiresAt = Math.max(endOf(seen), leaseEndsAt);
  const steps = seen.steps;
  return {
    ...head,
    canonical: seen.canonical,
    leaseEndsAtMs,
    expiresAt,
    graceSeconds: expiresAt - endOf(seen),
    steps,
  };
}

function holdOf(attempt: Attempt, claim: Claim, replaced: Entry | undefined, claimedAtMs: number): Hold {
  const { parentOperation, logFields } = attempt;
  checkLease(claim.leaseEndsAtMs);
  const tookOver = stateFor(attempt, replaced) === 'abandoned';
  if (tookOver) log('warn', 'Took over an abandoned claim; its operation may have taken effect', logFields);
  parentOperation?.addStep(attempt.labels);
  return {
    kind: 'held',
    attempt,
    claim,
    tookOver,
    claimedAtMs,
    // It begins once it has the key. While a slow claim was on its way, the last operation may have ended.
    operation: parentOperation ?? new Operation(claim, Date.now(), tookOver),
  };
}

/** A process that has stalled may already have a successor. */
function checkLease(endsAtMs: number): number {
  if (endsAtMs - Date.now() < LAST_MOMENT_MS)
    throw new Error('The lease ran out before the work could start');
  return endsAtMs;
}

export async function record(hold: Hold, toPayload: ToPayload, commitMayLandLate: boolean): Promise<Ending> {
  const { attempt } = hold;
  const { mode } = attempt;
  const leftMs = countdown(recordMs(attempt));
  const { entry, cached } = await prepareRecord(hold, toPayload, leftMs);
  try {
    const { written, found } = await put(attempt.table, entry, whileHeld(hold), leftMs(), mayYetWork);
    if (written || isSameRecord(entry, found)) attempt.cache?.set(attempt.pk, cached);
    else if (mode.replaysWinner || (commitMayLandLate && found?.state === 'finished'))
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

/** Ends an attempt that has no result to store, and opens the key to a retry if that is safe. */
export async function giveUp(hold: Hold, failure: FailureKind, commitMayLandLate: boolean): Promise<Ending> {
  const { attempt, claim, operation } = hold;
  const { table, pk, mode, parentOperation, logFields } = attempt;
  // This attempt has not looked at the key yet, and its handler may have failed because it is a repeat.
  if (mode.opensWith === 'nothing') return answerAsDuplicate(attempt, undefined, { kind: 'freed' });
  const seals = mode.atMostOnce && failure === 'unsure';
  const steps = parentOperation ? undefined : operation.unfinishedStepList();
  try {
    if (seals) await seal(attempt, claim, steps);
    else if (mode.opensWith === 'claim') {
      // Only a claim in its lease keeps both a retry and `forget` from starting a second run beside this one.
      if (failure === 'still running') throw new Error('The handler may still be running');
      const paused = steps && { ...claim, expiresAt: operation.endsAt, graceSeconds: 0, steps };
      await freeOrPause(
        attempt,
        claim.atMostOnce ? whileOwnedBy(claim) : whileStill(claim),
        paused,
        callMs(attempt),
      );
      parentOperation?.removeStep(attempt.labels);
    }
    const found = commitMayLandLate ? await read(table, pk, callMs(attempt)) : undefined;
    if (found?.state === 'finished') return answerAsDuplicate(attempt, found);
    return { kind: seals ? 'unrecorded' : 'freed' };
  } catch (error) {
    log(
      'warn',
      `The key was not ${seals ? 'sealed' : 'freed'}; retries wait for the lease to end`,
      logFields,
      error,
    );
    return { kind: 'unrecorded' };
  }
}

/** Deletes a claim, or puts `paused` in its place. That gets a token of its own, so no late write can match it. */
async function freeOrPause(
  { table, pk }: Attempt,
  guard: Guard,
  paused: Omit<Paused, 'state'> | undefined,
  withinMs: number,
): Promise<void> {
  if (!paused) return release(table, pk, guard, withinMs);
  await put(table, { ...paused, state: 'paused', ownerToken: randomUUID() }, guard, withinMs, mayYetWork);
}
