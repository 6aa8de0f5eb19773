// What can stand under a key. These are plain values; item.ts maps them to the stored format.

/** What a request was. */
export interface Fingerprints {
  /** The hash that every release computes and compares, so the same bytes match across a deploy or a rollback. */
  fingerprint: string;
  /** The hash of the request's meaning, where that is not its bytes: a form without its boundary, say. */
  canonical?: string | undefined;
}

interface Common extends Fingerprints {
  pk: string;
  /** Epoch seconds. From then on the entry counts as absent, whether or not TTL has swept it. */
  expiresAt: number;
}

/** One request's right to run the operation, until its lease ends. */
export interface Claim extends Common {
  state: 'running';
  ownerToken: string;
  /** 0 once the owner of an `atMostOnce` claim has reported that it failed. */
  leaseEndsAtMs: number;
  /** Nobody may take it over: when its lease ends, the outcome is unknown. */
  atMostOnce: boolean;
}

/** A finished operation. It has no owner token, so no write that requires a claim can match it. */
export interface FinishedRecord extends Common {
  state: 'finished';
  /** Unique to one response: it names that response's pieces, and tells a writer that its write landed. */
  recordId: string;
  response: StoredResponse;
}

export type StoredResponse =
  | { encoding: 'json'; value: string }
  | { encoding: 'brotli'; value: Uint8Array }
  /** Brotli, split over `value` separate items. */
  | { encoding: 'pieces'; value: number }
  /** The operation ran, but its response could not be kept. */
  | { encoding: 'none' };

/** A damaged item, or one in a format that this release does not know. */
export interface Unreadable {
  state: 'unreadable';
  expiresAt: number;
}

export type Entry = Claim | FinishedRecord | Unreadable;

/** What must be true of the key for a write to be applied. DynamoDB checks it atomically. */
export type Guard =
  | { requires: 'absent' }
  /** The key holds this owner's unfinished claim. */
  | { requires: 'claim'; ownerToken: string }
  /** The same, and that claim neither is `atMostOnce` nor has been sealed. */
  | { requires: 'unsealed'; ownerToken: string }
  /** The key still holds the expired item that was seen. Whatever replaced that would expire later. */
  | { requires: 'expired'; expiresAt: number }
  /** For a writer with no claim: the key is absent or expired at `nowMs`, or abandoned by the same request. */
  | { requires: 'free'; request: Fingerprints; nowMs: number };

export type State = 'free' | 'running' | 'abandoned' | 'unknown' | 'finished' | 'unreadable';

export function stateOf(entry: Entry | undefined, nowMs: number): State {
  if (!entry || entry.expiresAt * 1000 <= nowMs) return 'free';
  if (entry.state !== 'running' || nowMs < entry.leaseEndsAtMs) return entry.state;
  return entry.atMostOnce ? 'unknown' : 'abandoned';
}

export function isSameRequest(a: Fingerprints, b: Fingerprints): boolean {
  return a.canonical && b.canonical ? a.canonical === b.canonical : a.fingerprint === b.fingerprint;
}

export function isClaimOf(ownerToken: string | undefined, entry: Entry | undefined): boolean {
  return entry?.state === 'running' && entry.ownerToken === ownerToken;
}

export function isSameRecord(own: FinishedRecord, entry: Entry | undefined): boolean {
  return entry?.state === 'finished' && entry.recordId === own.recordId;
}
