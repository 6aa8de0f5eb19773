// From a response to its record, and back.
import type { Claim, FinishedRecord, PackedRecord, StepList } from '../store/entry.ts';
import { pack, type RecordHead, unpack, withoutResponse } from '../store/packing.ts';
import { countdown } from '../store/retry.ts';
import { put } from '../store/store.ts';
import type { Attempt, Ending, Hold, ToPayload } from './attempt.ts';
import { callMs } from './budgets.ts';
import type { Cached } from './cache.ts';
import { log } from './log.ts';
import { type Operation, STEP_GRACE_SECONDS } from './operation.ts';

/** The most that Lambda returns: 6 MiB, and the 100 bytes more that it allows. */
export const MAX_JSON_BYTES = 6_291_556;

/** It never fails: the operation has run, so a record without the response is better than no record. */
export async function prepareRecord(
  hold: Hold,
  toPayload: ToPayload,
  leftMs: () => number,
): Promise<{ entry: PackedRecord; cached: Cached }> {
  const { attempt } = hold;
  const head = headOf(hold);
  const common = { fingerprint: head.fingerprint, canonical: head.canonical, expiresAt: head.expiresAt };
  try {
    const { json, format } = await toPayload();
    if (Buffer.byteLength(json) > MAX_JSON_BYTES) throw new Error('It is over 6 MB');
    const packing = {
      keyring: attempt.keys.keyring,
      newId: attempt.newId,
      leftMs: countdown(leftMs() * 0.6),
    };
    return {
      entry: await pack(attempt.table, { ...head, format }, json, packing),
      cached: { ...common, json },
    };
  } catch (error) {
    log('warn', 'The response cannot be stored; retries will get a 410', attempt.logFields, error);
    return { entry: withoutResponse(head), cached: { ...common, json: undefined } };
  }
}

function headOf({ attempt, claim, claimedAtMs, operation }: Hold): RecordHead {
  const { pk, fingerprint, canonical, ttlSeconds, parentOperation } = attempt;
  const head = { state: 'finished', pk, fingerprint, canonical, recordId: attempt.newId() } as const;
  if (parentOperation)
    return {
      ...head,
      expiresAt: parentOperation.endsAt + STEP_GRACE_SECONDS,
      graceSeconds: STEP_GRACE_SECONDS,
    };
  // However old the operation is, this answer may be lost on its way, and the retry must still find it.
  const expiresAt = Math.max(claim.expiresAt, Math.ceil(claimedAtMs / 1000) + ttlSeconds);
  return { ...head, expiresAt, ...listOf(claim, operation) };
}

/** `list` shows a record that came early, and needs to know whose it is. */
function listOf(claim: Claim, operation: Operation): Pick<FinishedRecord, 'steps' | 'lastAttempt'> {
  const steps = operation.finishedStepList();
  return { steps, lastAttempt: steps?.unreached && claim.lastAttempt };
}

export function warnOfEarlyAnswer({ logFields }: Attempt, [step]: NonNullable<StepList['unreached']>): void {
  const missed = step ? 'a step that an earlier attempt had reached' : 'any step or downstreamKey';
  const message = `A retry answered without reaching ${missed}, and that answer is stored, so the operation may stay half done. If a check met the earlier attempt's own write, put that check in a step`;
  log('warn', message, { ...logFields, step });
}

export async function replayRecord(attempt: Attempt, record: FinishedRecord): Promise<Ending> {
  const { fingerprint, canonical, expiresAt } = record;
  const json = await jsonOf(attempt, record);
  const answer = replay(json); // First, so that damaged JSON is not cached.
  attempt.cache?.set(attempt.pk, { fingerprint, canonical, expiresAt, json });
  return answer;
}

/** A caller takes a 409 as final, so it must not come from an encrypted record that was changed or copied. */
export async function checkIsAuthentic(attempt: Attempt, record: FinishedRecord): Promise<void> {
  if (record.response.encoding === 'encrypted') await jsonOf(attempt, record);
}

function jsonOf(attempt: Attempt, record: FinishedRecord): Promise<string | undefined> {
  return unpack(attempt.table, record, () => callMs(attempt), attempt.keys.keyring);
}

export function replay(json: string | undefined): Ending {
  if (json === undefined) return { kind: 'refused', code: 'idempotency_response_unavailable' };
  return { kind: 'replayed', response: JSON.parse(json), json };
}

/** A commit's record lists the steps that came before it. Those that followed are added, for `inspect` and `forget`. */
export async function listLaterSteps(
  { attempt, claim, operation }: Hold,
  record: PackedRecord,
): Promise<void> {
  if (attempt.parentOperation) return;
  const list = listOf(claim, operation);
  if (list.steps?.unreached) warnOfEarlyAnswer(attempt, list.steps.unreached);
  if (JSON.stringify(list.steps) === JSON.stringify(record.steps)) return;
  const guard = { requires: 'record', recordId: record.recordId } as const;
  await put(attempt.table, { ...record, ...list }, guard, callMs(attempt)).catch((error: unknown) =>
    log('warn', 'The steps that followed the commit were not listed', attempt.logFields, error),
  );
}
