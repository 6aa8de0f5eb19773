// From a response to its record, and back.
import { randomUUID } from 'node:crypto';
import type { FinishedRecord } from '../store/entry.ts';
import { pack, unpack } from '../store/packing.ts';
import { countdown } from '../store/retry.ts';
import type { Attempt, Ending, Hold, ToJson } from './attempt.ts';
import { callMs } from './budgets.ts';
import type { Cached } from './cache.ts';
import { log } from './log.ts';

/** The most that Lambda returns: 6 MiB, and the 100 bytes more that it allows. */
export const MAX_JSON_BYTES = 6_291_556;

/** It never fails: the operation has run, so a record without the response is better than no record. */
export async function prepareRecord(
  { attempt, claim: { pk, expiresAt } }: Hold,
  toJson: ToJson,
  leftMs: () => number,
): Promise<{ entry: FinishedRecord; cached: Cached }> {
  const common = { fingerprint: attempt.fingerprint, canonical: attempt.canonical, expiresAt };
  const head = { state: 'finished', ...common, pk, recordId: randomUUID() } as const;
  try {
    const json = await toJson();
    if (json === undefined) throw new Error('It is a stream, binary, not JSON, or too large');
    if (Buffer.byteLength(json) > MAX_JSON_BYTES) throw new Error('It is over 6 MB');
    const response = await pack(attempt.table, head, json, countdown(leftMs() * 0.6));
    return { entry: { ...head, response }, cached: { ...common, json } };
  } catch (error) {
    log('warn', 'The response cannot be stored; retries will get a 410', attempt.fields, error);
    return { entry: { ...head, response: { encoding: 'none' } }, cached: { ...common, json: undefined } };
  }
}

export async function replayRecord(attempt: Attempt, record: FinishedRecord): Promise<Ending> {
  const { fingerprint, canonical, expiresAt } = record;
  const json = await unpack(attempt.table, record, () => callMs(attempt));
  const answer = replay(json); // First, so that damaged JSON is not cached.
  attempt.cache.set(attempt.pk, { fingerprint, canonical, expiresAt, json });
  return answer;
}

export function replay(json: string | undefined): Ending {
  if (json === undefined) return { kind: 'refused', code: 'idempotency_response_unavailable' };
  return { kind: 'replayed', response: JSON.parse(json), json };
}
