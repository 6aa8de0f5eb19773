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
  /** How long the item outlasts its operation, for the sake of an attempt that began just before the end. */
  graceSeconds?: number | undefined;
  /** On a request's or a `once` call's item: the steps that its operation has left. */
  steps?: StepList | undefined;
  /** As `encodeLastAttempt` gives it. A record has it only if it has `unreached`. Absent before version 0.4. */
  lastAttempt?: string | undefined;
}

export interface StepList {
  /** For each step, the labels that lead to it, outermost first. */
  labels: string[][];
  /** There may be steps that `labels` does not have. */
  isIncomplete: boolean;
  /** Only on a record whose last attempt answered early: the steps that it left out, which may be none. */
  unreached?: (readonly string[])[] | undefined;
}

interface Unfinished extends Common {
  /** The ids of the encryption keys that the operation's steps may need. A step's own claim has none. */
  keyIds?: readonly string[] | undefined;
}

/** One request's right to run the operation, until its lease ends. */
export interface Claim extends Unfinished {
  state: 'running';
  ownerToken: string;
  /** 0 once the owner of an `atMostOnce` claim has reported that it failed. */
  leaseEndsAtMs: number;
  /** Nobody may take it over: when its lease ends, the outcome is unknown. */
  atMostOnce: boolean;
}

/** An operation whose last attempt failed, and that may be half done. Only the same request may go on. */
export interface Paused extends Unfinished {
  state: 'paused';
  /** No attempt has it. It lets a guard tell this item from any later one. */
  ownerToken: string;
}

/** A finished operation. It has no owner token, so no write that requires a claim can match it. */
export interface FinishedRecord extends Common {
  state: 'finished';
  /** Unique to one response: it names that response's pieces, and tells a writer that its write landed. */
  recordId: string;
  response: StoredResponse;
  /** 2 if versions before 0.3 would misread the response, so that they refuse it. Default: 1. Encryption makes it 3. */
  format?: 1 | 2 | undefined;
}

export type StoredResponse =
  | { encoding: 'json'; value: string }
  | { encoding: 'brotli'; value: Uint8Array }
  /** Brotli, split over `value` separate items. */
  | { encoding: 'pieces'; value: number }
  /** If `pieces` is not 0, `value` is only the header, and the rest is split over that many items. */
  | { encoding: 'encrypted'; value: Uint8Array; keyId: string; pieces: number }
  /** The operation ran, but its response could not be kept. */
  | { encoding: 'none' };

declare const PACKED: unique symbol;

/** The only kind of record that the store writes. Only packing.ts makes one, and it takes no result without a keyring. */
export type PackedRecord = FinishedRecord & { response: { [PACKED]: true } };

/** A damaged item, or one in a format that this release does not know. */
export interface Unreadable {
  state: 'unreadable';
  expiresAt: number;
}

export type Readable = Claim | Paused | FinishedRecord;
export type Entry = Readable | Unreadable;

/** What must be true of the key for a write to be applied. DynamoDB checks it atomically. */
export type Guard =
  | { requires: 'absent' }
  /** The key holds this owner's unfinished claim. */
  | { requires: 'claim'; ownerToken: string }
  /** The same, and that claim neither is `atMostOnce` nor has been sealed. */
  | { requires: 'unsealed'; ownerToken: string }
  /** The key holds this very record. */
  | { requires: 'record'; recordId: string }
  /** The key still holds the expired item that was seen. Whatever replaced that would expire later. */
  | { requires: 'expired'; expiresAt: number }
  /**
   * For a writer with no claim: the key is absent or expired at `nowMs`, or paused or abandoned by the same request.
   * In the last two cases it names no encryption key but these.
   */
  | { requires: 'free'; request: Fingerprints; nowMs: number; keyIds: readonly string[] };

export type State = 'free' | 'running' | 'paused' | 'abandoned' | 'unknown' | 'finished' | 'unreadable';

export function stateOf(entry: Entry | undefined, nowMs: number): State {
  return !entry || entry.expiresAt * 1000 <= nowMs ? 'free' : unexpiredStateOf(entry, nowMs);
}

export function unexpiredStateOf(entry: Entry, nowMs: number): State {
  if (entry.state !== 'running' || nowMs < entry.leaseEndsAtMs) return entry.state;
  return entry.atMostOnce ? 'unknown' : 'abandoned';
}

/** When the item's operation ends, in epoch seconds. */
export function endOf({ expiresAt, graceSeconds = 0 }: Readable): number {
  return expiresAt - graceSeconds;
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
