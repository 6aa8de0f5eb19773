// The life of a key. Each step is one conditional write, so it is decided by DynamoDB and by nothing else.
//
//   from       step                          to         guard
//   free       begin: claim                  running    the key is free
//   running    finish: record, or commit     finished   this owner's claim
//   running    finish: release               free       this owner's claim
//   running    (the lease ends)              abandoned
//   abandoned  begin: take over              running    same fingerprint
//   abandoned  its owner's finish or commit  as from running, unless it has been taken over
//   free       record or commit, in 'race'   finished   as for a claim or a takeover
//   any        (expiresAt passes)            free
//
// No step leaves `finished`. Any write may be applied with its reply lost, or arrive twice or late: a
// guard's time is fixed when it is built, and a writer knows its own claim and record by their random ids.
import { randomUUID } from 'node:crypto';
import type { Claim, Entry, FinishedRecord, Guard } from '../store/entry.ts';
import { pack, unpack } from '../store/packing.ts';
import { countdown, sleep } from '../store/retry.ts';
import { put, read, release, type Table } from '../store/store.ts';
import type { TransactionResult } from '../store/transaction.ts';
import { recordMs, stepMs, waitMs } from './budgets.ts';
import type { Cache, Cached } from './cache.ts';
import { type LogFields, log } from './log.ts';
import type { RefusalCode } from './outcome.ts';

/** Code can run a little past its deadline, and instances' clocks differ. */
const LEASE_MARGIN_MS = 2000;
const LEASE_WITHOUT_CONTEXT_MS = 60_000;
/** With less than this left, an answer may come from an early timeout while the handler runs on. */
const LAST_MOMENT_MS = 1000;

/** One keyed request, and what it works with. */
export interface Attempt extends LogFields {
  table: Table;
  cache: Cache;
  settings: { ttlSeconds: number; concurrency: 'wait' | 'reject' | 'race'; waitMs: number };
  pk: string;
  fingerprint: string;
  /** Infinity when there is no Lambda context. */
  remainingMs(): number;
}

/** Permission to run the handler. In 'race' mode the claim is never written, and only gives the expiry. */
export interface Run {
  kind: 'run';
  attempt: Attempt;
  claim: Claim;
  tookOver: boolean;
  commit?: { kind: 'written' } | { kind: 'lost' | 'unknown'; error: unknown };
  /** A commit was turned down while an earlier copy was on its way. If that lands, the handler's answer is untrue. */
  strayCommit?: true;
}

/** What a request gets in place of a run. */
export type Answer = { kind: 'replayed'; response: unknown } | { kind: 'refused'; code: RefusalCode };
export type Ending = Answer | { kind: 'ran' | 'freed' | 'unrecorded' };

/** How the handler ended. `toJson` gives `undefined` for a response that cannot be kept. */
export type HandlerResult =
  { store: true; toJson(): string | undefined } | { store: false; timedOut: boolean };

const IN_PROGRESS: Answer = { kind: 'refused', code: 'idempotency_request_in_progress' };
const REUSED: Answer = { kind: 'refused', code: 'idempotency_key_reused' };

/** Decides whether this request runs the handler. Whatever goes wrong here, it does not. */
export async function begin(attempt: Attempt): Promise<Run | Answer> {
  const cached = attempt.cache.get(attempt.pk);
  if (cached) return cached.fingerprint === attempt.fingerprint ? replay(cached) : REUSED;

  const ownerToken = randomUUID();
  const waitLeftMs = countdown(waitMs(attempt));
  try {
    do {
      const claim = newClaim(attempt, ownerToken);
      const { taken, found } = await take(attempt, claim);
      if (taken) return startRun(attempt, taken, found);
      const answer = await follow(attempt, found, waitLeftMs, ownerToken);
      if (answer) return answer;
    } while (waitLeftMs() > 0);
    return IN_PROGRESS;
  } catch (error) {
    return unavailable(attempt, error);
  }
}

async function take(attempt: Attempt, claim: Claim): Promise<{ taken?: Claim; found?: Entry }> {
  const { table, pk } = attempt;
  if (attempt.settings.concurrency === 'race') {
    const found = await read(table, pk, stepMs(attempt));
    return { found, taken: isFree(attempt, found) ? claim : undefined };
  }
  const { written, found } = await put(table, claim, whileFree(attempt), stepMs(attempt));
  if (written) return { found, taken: claim };
  // The claim that stopped this put may be an earlier copy of it, whose reply was lost.
  return isClaimOf(claim.ownerToken, found) ? { taken: found } : { found };
}

function startRun(attempt: Attempt, claim: Claim, replaced: Entry | undefined): Run {
  // A process that stalled while claiming may already have a successor.
  if (claim.leaseEndsAtMs - Date.now() < LAST_MOMENT_MS) throw new Error('The lease ran out while claiming');
  const tookOver = replaced?.state === 'running' && !isExpired(replaced);
  if (tookOver) log('warn', 'Took over an abandoned claim; its operation may have taken effect', attempt);
  return { kind: 'run', attempt, claim, tookOver };
}

/** Watches a key that another request has, until there is an answer or (`undefined`) it can be taken. */
async function follow(
  attempt: Attempt,
  found: Entry | undefined,
  waitLeftMs: () => number,
  ownerToken?: string,
): Promise<Answer | undefined> {
  const { table, pk, fingerprint } = attempt;
  const leftAtFirstMs = waitLeftMs();
  for (let entry = found; entry && !isFree(attempt, entry); ) {
    if (entry.state === 'unreadable') throw new Error('The record is damaged, or from a later release');
    if (entry.fingerprint !== fingerprint) return REUSED;
    if (entry.state === 'finished') {
      const json = await unpack(table, entry, () => stepMs(attempt));
      const cached = { fingerprint, expiresAt: entry.expiresAt, json };
      const answer = replay(cached); // First, so that damaged JSON is not cached.
      attempt.cache.set(pk, cached);
      return answer;
    }
    if (entry.ownerToken === ownerToken) break; // A late copy of this request's own claim.
    const leftMs = waitLeftMs();
    if (leftMs <= 0) return IN_PROGRESS;
    // Pausing for a quarter of the time waited so far keeps both the lag and the number of reads low.
    await sleep(Math.min(Math.max(15, (leftAtFirstMs - leftMs) / 4), 500, leftMs));
    // Reads, because a failed put is billed as a write.
    entry = await read(table, pk, Math.min(stepMs(attempt), waitLeftMs() + LAST_MOMENT_MS));
  }
  return undefined;
}

/** Settles the key once the handler has ended. Only after a failed commit does it overrule the handler. */
export async function finish(run: Run, result: HandlerResult): Promise<Ending> {
  const { attempt, commit } = run;
  if (commit?.kind === 'written') return { kind: 'ran' };
  // The transaction may yet land, so the claim stays: it is what that transaction's guard requires.
  if (commit?.kind === 'unknown') return unavailable(attempt, commit.error);
  if (commit?.kind === 'lost') return answerAsDuplicate(attempt);
  return result.store ? record(run, result.toJson()) : free(run, result.timedOut);
}

async function record(run: Run, json: string | undefined): Promise<Ending> {
  const { attempt } = run;
  const leftMs = countdown(recordMs(attempt));
  const { entry, cached } = await prepareRecord(run, json, leftMs());
  try {
    const { written, found } = await put(attempt.table, entry, whileHeld(run), leftMs());
    if (written || isSameRecord(entry, found)) attempt.cache.set(attempt.pk, cached);
    else if (run.strayCommit && found?.state === 'finished') return answerAsDuplicate(attempt);
    else if (attempt.settings.concurrency !== 'race')
      throw new Error("The claim is no longer this request's");
    return { kind: 'ran' };
  } catch (error) {
    log(
      'error',
      'The record was not written; a retry after the lease may run the operation again',
      attempt,
      error,
    );
    return { kind: 'unrecorded' };
  }
}

async function free({ attempt, claim, strayCommit }: Run, timedOut: boolean): Promise<Ending> {
  const { table, pk } = attempt;
  try {
    if (attempt.settings.concurrency !== 'race') {
      // An early timeout leaves the handler running. Freeing the key would let a retry run beside it.
      if (timedOut || attempt.remainingMs() < LAST_MOMENT_MS)
        throw new Error('The handler may still be running');
      await release(table, claim, stepMs(attempt));
    }
    const landed = strayCommit && (await read(table, pk, stepMs(attempt)))?.state === 'finished';
    return landed ? answerAsDuplicate(attempt) : { kind: 'freed' };
  } catch (error) {
    log('warn', 'The key was not freed; retries wait for the lease to end', attempt, error);
    return { kind: 'unrecorded' };
  }
}

/** Writes the record in one transaction with the handler's items. It rejects unless that is known to be done. */
export async function commitRun(
  run: Run,
  json: string | undefined,
  transact: (record: FinishedRecord, guard: Guard, withinMs: number) => Promise<TransactionResult>,
): Promise<void> {
  const { attempt } = run;
  if (!run.commit) {
    const leftMs = countdown(recordMs(attempt));
    const { entry, cached } = await prepareRecord(run, json, leftMs());
    // A third of the time is kept for finding out what happened.
    const result = await transact(entry, whileHeld(run), (leftMs() * 2) / 3);
    run.commit = result.kind === 'written' ? result : await resolveCommit(run, entry, result, leftMs());
    if (run.commit.kind === 'written') attempt.cache.set(attempt.pk, cached);
  }
  if (run.commit.kind === 'written') return;
  const why = run.commit.kind === 'lost' ? 'another request has this key' : 'DynamoDB gave no verdict';
  throw new Error(`commit did not go through: ${why}. The middleware answers the caller.`, {
    cause: run.commit.error,
  });
}

async function resolveCommit(
  run: Run,
  entry: FinishedRecord,
  result: Exclude<TransactionResult, { kind: 'written' }>,
  withinMs: number,
): Promise<NonNullable<Run['commit']>> {
  const { attempt, claim } = run;
  if (result.kind === 'rejected' && !result.inDoubt) throw result.error;
  let found: Entry | undefined;
  try {
    found = await read(attempt.table, attempt.pk, withinMs);
  } catch (error) {
    return { kind: 'unknown', error };
  }
  if (isSameRecord(entry, found)) return { kind: 'written' };
  const isAnothers = !isFree(attempt, found) && !isClaimOf(claim.ownerToken, found);
  if (isAnothers || result.kind === 'guard_failed') return { kind: 'lost', error: result.error };
  if (result.kind === 'unknown') return result;
  run.strayCommit = true;
  throw result.error;
}

async function answerAsDuplicate(attempt: Attempt): Promise<Answer> {
  try {
    const found = await read(attempt.table, attempt.pk, stepMs(attempt));
    // If the key comes free, the caller's retry takes it: this request's handler has had its turn.
    return (await follow(attempt, found, countdown(waitMs(attempt)))) ?? IN_PROGRESS;
  } catch (error) {
    return unavailable(attempt, error);
  }
}

/** It never fails: the operation has run, so a record without the response is better than no record. */
async function prepareRecord(
  { attempt, claim: { pk, fingerprint, expiresAt } }: Run,
  json: string | undefined,
  withinMs: number,
): Promise<{ entry: FinishedRecord; cached: Cached }> {
  const head = { state: 'finished', pk, fingerprint, expiresAt, recordId: randomUUID() } as const;
  try {
    if (json === undefined) throw new Error('It is a stream, binary, not JSON, or over 6 MB');
    const response = await pack(attempt.table, head, json, countdown(withinMs * 0.6));
    return { entry: { ...head, response }, cached: { fingerprint, expiresAt, json } };
  } catch (error) {
    log('warn', 'The response cannot be stored; retries will get a 410', attempt, error);
    const cached = { fingerprint, expiresAt, json: undefined };
    return { entry: { ...head, response: { encoding: 'none' } }, cached };
  }
}

function newClaim({ pk, fingerprint, settings, remainingMs }: Attempt, ownerToken: string): Claim {
  const nowMs = Date.now();
  const runMs = remainingMs();
  const leaseEndsAtMs = nowMs + (runMs === Infinity ? LEASE_WITHOUT_CONTEXT_MS : runMs + LEASE_MARGIN_MS);
  // A claim that expired before its lease would let a second run start beside the first.
  const expiresAt = Math.ceil(Math.max(nowMs + settings.ttlSeconds * 1000, leaseEndsAtMs) / 1000);
  return { state: 'running', pk, fingerprint, expiresAt, ownerToken, leaseEndsAtMs };
}

function replay({ json }: Cached): Answer {
  if (json === undefined) return { kind: 'refused', code: 'idempotency_response_unavailable' };
  return { kind: 'replayed', response: JSON.parse(json) };
}

function unavailable(attempt: Attempt, cause: unknown): Answer {
  log('error', 'Answered 503: the state of the key is not known', attempt, cause);
  return { kind: 'refused', code: 'idempotency_store_unavailable' };
}

/** The 'free' guard as this process reads it. It says when to try; the guard itself decides. */
function isFree({ fingerprint }: Attempt, entry: Entry | undefined): boolean {
  if (!entry || isExpired(entry)) return true;
  return entry.state === 'running' && entry.leaseEndsAtMs <= Date.now() && entry.fingerprint === fingerprint;
}

const isExpired = (entry: Entry): boolean => entry.expiresAt * 1000 <= Date.now();

const isClaimOf = (ownerToken: string, entry: Entry | undefined): entry is Claim =>
  entry?.state === 'running' && entry.ownerToken === ownerToken;

const isSameRecord = (own: FinishedRecord, entry: Entry | undefined): boolean =>
  entry?.state === 'finished' && entry.recordId === own.recordId;

const whileFree = ({ fingerprint }: Attempt): Guard => ({ requires: 'free', fingerprint, nowMs: Date.now() });

const whileHeld = ({ attempt, claim }: Run): Guard =>
  attempt.settings.concurrency === 'race'
    ? whileFree(attempt)
    : { requires: 'claim', ownerToken: claim.ownerToken };
