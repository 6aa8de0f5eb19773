// The life of a key, be it a request's, a step's or a `once` call's. Each move is one conditional write, so
// it is decided by DynamoDB and by nothing else.
//
//   from       move                           to         guard
//   free       begin: claim                   running    no item, or still the expired one that was seen
//   running    finish: record, or commit      finished   this owner's claim
//   running    finish: release                free       this owner's claim, not sealed by another
//   running    (the lease ends)               abandoned
//   abandoned  begin: take over               running    still the claim that was seen; same fingerprint
//   any        (expiresAt passes)             free
//
//   with atMostOnce:
//   running    finish: seal, if it is unsure  unknown    this owner's claim
//   running    (the lease ends)               unknown
//   abandoned  begin: seal                    unknown    still that owner's claim
//
//   in a mode with no claim:
//   free       finish: record, or commit      finished   still free, or abandoned with the same fingerprint
//
// The owner of an abandoned or unknown claim can still finish, and no move leaves `finished`. Any write may
// be applied with its reply lost, or arrive twice or late: a guard is fixed when it is built, and a writer
// knows its own claim and record by their random ids.
import { randomUUID } from 'node:crypto';
import {
  type Claim,
  type Entry,
  type Guard,
  isClaimOf,
  isSameRecord,
  isSameRequest,
  stateOf,
} from '../store/entry.ts';
import { mayYetWork } from '../store/faults.ts';
import { countdown, sleep } from '../store/retry.ts';
import { type PutResult, put, read, release } from '../store/store.ts';
import type { Attempt, Doubt, Ending, Hold, ToJson } from './attempt.ts';
import { callMs, LAST_MOMENT_MS, leaseMs, recordMs, waitMs } from './budgets.ts';
import { log } from './log.ts';
import { prepareRecord, replay, replayRecord } from './record.ts';

/** Even with no time to wait, a key is tried this often: to claim it, to take it over, and to start again. */
const LEAST_ROUNDS = 3;

const IN_PROGRESS: Ending = { kind: 'refused', code: 'idempotency_request_in_progress' };
const REUSED: Ending = { kind: 'refused', code: 'idempotency_key_reused' };

/** Decides whether this attempt runs the handler. Whatever goes wrong here, it does not. */
export async function begin(attempt: Attempt): Promise<Hold | Ending> {
  const cached = attempt.cache.get(attempt.pk);
  if (cached) return isSameRequest(cached, attempt) ? replay(cached.json) : REUSED;

  const ownerToken = randomUUID();
  const waitLeftMs = countdown(waitMs(attempt));
  try {
    let seen: Entry | undefined;
    for (let round = 0; round < LEAST_ROUNDS || waitLeftMs() > 0; round++) {
      const found = await take(attempt, newClaim(attempt, ownerToken, seen), seen);
      const next = await follow(attempt, found, waitLeftMs, ownerToken);
      if (next.kind !== 'open') return next;
      if (isClaimOf(ownerToken, next.entry)) return holdOf(attempt, next.entry as Claim, seen);
      seen = next.entry;
    }
    return IN_PROGRESS;
  } catch (error) {
    // A claim of ours that has landed would turn into a 410, although nothing ran.
    if (attempt.mode.atMostOnce) {
      const withinMs = Math.min(callMs(attempt), LAST_MOMENT_MS);
      await release(attempt.table, attempt.pk, whileOwnedBy({ ownerToken }), withinMs).catch(() => {});
    }
    return unavailable(attempt, error);
  }
}

/** Puts `claim` in the place of `seen`, and gives what the key then holds. */
async function take(attempt: Attempt, claim: Claim, seen: Entry | undefined): Promise<Entry | undefined> {
  const { table, pk, mode } = attempt;
  if (mode.opensWith === 'read' && !seen) return (await read(table, pk, callMs(attempt))) ?? claim;
  if (mode.opensWith !== 'claim') return claim;
  // The claim that stops this put may be an earlier copy of it, whose reply was lost.
  const { written, found } = await put(table, claim, whileStill(seen), callMs(attempt));
  return written ? claim : found;
}

function newClaim(attempt: Attempt, ownerToken: string, seen: Entry | undefined): Claim {
  const { pk, fingerprint, life } = attempt;
  const nowMs = Date.now();
  const isStep = 'leaseEndsAtMs' in life;
  const leaseEndsAtMs = checkLease(isStep ? life.leaseEndsAtMs : nowMs + leaseMs(attempt));
  // A claim that expired before its lease would let a second run start beside the first.
  const expiresAt = isStep
    ? life.expiresAt
    : Math.ceil(Math.max(nowMs + life.ttlSeconds * 1000, leaseEndsAtMs) / 1000);
  // downstreamKey is made from the claim, and must stay what the abandoned attempt may have sent.
  const { canonical } = isAbandoned(seen) ? seen : attempt;
  const { atMostOnce } = attempt.mode;
  return { state: 'running', pk, fingerprint, canonical, expiresAt, ownerToken, leaseEndsAtMs, atMostOnce };
}

function holdOf(attempt: Attempt, claim: Claim, replaced: Entry | undefined): Hold {
  checkLease(claim.leaseEndsAtMs);
  const tookOver = isAbandoned(replaced);
  if (tookOver)
    log('warn', 'Took over an abandoned claim; its operation may have taken effect', attempt.fields);
  return { kind: 'held', attempt, claim, tookOver };
}

/** A process that has stalled may already have a successor. */
function checkLease(endsAtMs: number): number {
  if (endsAtMs - Date.now() < LAST_MOMENT_MS)
    throw new Error('The lease ran out before the work could start');
  return endsAtMs;
}

/** Watches a key until there is an answer, or until it is open to this attempt or already its own. */
async function follow(
  attempt: Attempt,
  found: Entry | undefined,
  waitLeftMs: () => number,
  ownerToken?: string,
): Promise<Ending | { kind: 'open'; entry: Entry | undefined }> {
  const leftAtFirstMs = waitLeftMs();
  let entry = found;
  while (entry && !isClaimOf(ownerToken, entry) && !isOpen(attempt, entry)) {
    if (entry.state === 'unreadable') throw new Error('The record is damaged, or from a later release');
    if (!isSameRequest(entry, attempt)) return REUSED;
    if (entry.state === 'finished') return replayRecord(attempt, entry);
    const state = stateOf(entry, Date.now());
    if (state === 'unknown') return outcomeUnknown(attempt);
    if (state === 'abandoned' && attempt.mode.atMostOnce) {
      // It was claimed without the option. Once one caller has had the 410, no instance may run it.
      const sealed = await seal(attempt, entry);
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

export async function record(hold: Hold, toJson: ToJson): Promise<Ending> {
  const { attempt } = hold;
  const { mode } = attempt;
  const leftMs = countdown(recordMs(attempt));
  const { entry, cached } = await prepareRecord(hold, toJson, leftMs);
  try {
    const { written, found } = await put(attempt.table, entry, whileHeld(hold), leftMs(), mayYetWork);
    if (written || isSameRecord(entry, found)) attempt.cache.set(attempt.pk, cached);
    else if (mode.givesWay || (hold.strayCommit && found?.state === 'finished'))
      return answerAsDuplicate(attempt, found);
    else if (mode.opensWith === 'claim') throw new Error("The claim is no longer this request's");
    return { kind: 'ran' };
  } catch (error) {
    if (mode.needsRecord) return unavailable(attempt, error);
    const then = mode.atMostOnce ? 'gets a 410' : 'may run the operation again';
    log('error', `The record was not written; a retry after the lease ${then}`, attempt.fields, error);
    return { kind: 'unrecorded' };
  }
}

/** Leaves the key with no record: free for a retry if that is safe. */
export async function leave(hold: Hold, doubt: Doubt): Promise<Ending> {
  const { attempt, claim } = hold;
  const { table, pk, mode } = attempt;
  // This attempt has not looked at the key yet, and its handler may have failed because it is a repeat.
  if (mode.opensWith === 'nothing') return answerAsDuplicate(attempt, undefined, { kind: 'freed' });
  const seals = mode.atMostOnce && doubt === 'unsure';
  try {
    if (seals) await seal(attempt, claim);
    else if (mode.opensWith === 'claim') {
      // Only a claim in its lease keeps both a retry and `forget` from starting a second run beside it.
      if (doubt === 'still running') throw new Error('The handler may still be running');
      await release(table, pk, claim.atMostOnce ? whileOwnedBy(claim) : whileStill(claim), callMs(attempt));
    }
    const found = hold.strayCommit && (await read(table, pk, callMs(attempt)));
    if (found?.state === 'finished') return answerAsDuplicate(attempt, found);
    return { kind: seals ? 'unrecorded' : 'freed' };
  } catch (error) {
    const message = `The key was not ${seals ? 'sealed' : 'freed'}; retries wait for the lease to end`;
    log('warn', message, attempt.fields, error);
    return { kind: 'unrecorded' };
  }
}

/** Makes a claim's outcome unknown at once, by every clock. It stays its owner's, who may yet record. */
function seal(attempt: Attempt, claim: Claim): Promise<PutResult> {
  const sealed = { ...claim, atMostOnce: true, leaseEndsAtMs: 0 };
  return put(attempt.table, sealed, whileOwnedBy(claim), callMs(attempt), mayYetWork);
}

/** If the key is or comes open, the caller's retry takes it: this attempt's handler has had its turn. */
export async function answerAsDuplicate(
  attempt: Attempt,
  known: Entry | undefined,
  ifOpen: Ending = IN_PROGRESS,
): Promise<Ending> {
  try {
    const found =
      known?.state === 'finished' ? known : await read(attempt.table, attempt.pk, callMs(attempt));
    if (isOpen(attempt, found)) return ifOpen;
    const next = await follow(attempt, found, countdown(waitMs(attempt)));
    return next.kind === 'open' ? IN_PROGRESS : next;
  } catch (error) {
    return unavailable(attempt, error);
  }
}

function outcomeUnknown(attempt: Attempt): Ending {
  log('error', 'Answered 410: an earlier attempt may have taken effect, so none may follow', attempt.fields);
  return { kind: 'refused', code: 'idempotency_outcome_unknown' };
}

export function unavailable(attempt: Attempt, cause: unknown): Ending {
  log('error', 'Answered 503: the state of the key is not known', attempt.fields, cause);
  return { kind: 'refused', code: 'idempotency_store_unavailable' };
}

/** Whether this attempt may have the key. It says when to try; a guard decides. */
export function isOpen(attempt: Attempt, entry: Entry | undefined): boolean {
  if (isAbandoned(entry)) return !attempt.mode.atMostOnce && isSameRequest(entry, attempt);
  return stateOf(entry, Date.now()) === 'free';
}

const isAbandoned = (entry: Entry | undefined): entry is Claim => stateOf(entry, Date.now()) === 'abandoned';

const whileOwnedBy = ({ ownerToken }: { ownerToken: string }): Guard => ({ requires: 'claim', ownerToken });

function whileStill(seen: Entry | undefined): Guard {
  if (!seen) return { requires: 'absent' };
  if (seen.state !== 'running' || seen.atMostOnce) return { requires: 'expired', expiresAt: seen.expiresAt };
  return { requires: 'unsealed', ownerToken: seen.ownerToken };
}

export const whileHeld = ({ attempt, claim }: Hold): Guard =>
  attempt.mode.opensWith === 'claim'
    ? whileOwnedBy(claim)
    : { requires: 'free', request: attempt, nowMs: Date.now() };
