// What can stand under a key. These are plain values; item.ts maps them to the stored format.

/** What a request was. Two are the same if their `canonical` agree or, where one has none, their `fingerprint`. */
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
  leaseEndsAtMs: number;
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
  /** The key is absent or expired at `nowMs`, or holds an abandoned claim with this fingerprint. */
  | { requires: 'free'; fingerprint: string; nowMs: number }
  /** The key holds this owner's unfinished claim. */
  | { requires: 'claim'; ownerToken: string };
