// The values that the protocol takes and gives.
import type { Keyring } from '../store/cipher.ts';
import type { Claim, Fingerprints, FinishedRecord } from '../store/entry.ts';
import type { Table } from '../store/store.ts';
import type { Timed } from './budgets.ts';
import type { Cache } from './cache.ts';
import type { LogFields } from './log.ts';
import type { Mode } from './mode.ts';
import type { Operation } from './operation.ts';
import type { RefusalCode } from './outcome.ts';

/** Whose call this is. A request has an org, and a `once` call has a name. A step has its parent's identity. */
export interface Identity {
  readonly requestId: string | undefined;
  readonly org?: string | undefined;
  readonly name?: string | undefined;
  /** Absent for a request that has none. */
  readonly key?: string | undefined;
}

/** The encryption keys of an attempt, which its steps share. */
export interface Keys {
  /** Equal for two attempts that have the same `encryptWith`, and `undefined` without that option. */
  readonly option: unknown;
  /** Where there is a `fetch`, reading this throws until that has worked. */
  readonly keyring: Keyring;
  /** Asks the user's function, unless it has already answered. */
  fetch?(withinMs: number): Promise<void>;
}

/** One try at the work under a key, and what it works with. */
export interface Attempt extends Fingerprints, Timed {
  table: Table;
  /**
   * A step has none: an operator may forget it, and a stale value would go into its parent's record. Nor has an
   * attempt with `encryptWith`, since a result must be gone as soon as its key is.
   */
  cache: Cache | undefined;
  keys: Keys;
  mode: Mode;
  pk: string;
  ttlSeconds: number;
  identity: Identity;
  /** For a step: its own label, after those of the steps around it. Otherwise empty. */
  labels: readonly string[];
  /** For a step: the operation that it is part of, and whose lease and end it shares. */
  parentOperation?: Operation;
  logFields: LogFields;
  /** The claim's length where there is no deadline. */
  leaseWithoutDeadlineMs: number;
  /** Gives an id that no other attempt can have. */
  newId(): string;
}

/** An attempt that holds its key, and so may run its function. In a mode with no claim, `claim` is never written. */
export interface Hold {
  readonly kind: 'held';
  readonly attempt: Attempt;
  readonly claim: Claim;
  readonly claimedAtMs: number;
  readonly operation: Operation;
  readonly tookOver: boolean;
  readonly resumed: boolean;
}

/**
 * What became of an attempt. A replay or a refusal takes the place of the function's own result. A key that is
 * `given up` was deleted or paused, so that a retry runs.
 */
export type Ending = (
  | { kind: 'replayed'; response: unknown; json: string }
  | { kind: 'refused'; code: RefusalCode }
  | { kind: 'ran' | 'given up' | 'unrecorded' }
) & { paused?: true };

/** What is known of a function whose result is not stored. `unsure`: it has ended, and may have taken effect. */
export type FailureKind = 'not done' | 'unsure' | 'still running';

/** A result as it is stored. */
export type Payload = { json: string; format?: FinishedRecord['format'] };

/** If it throws, the record is written without a response, and the error is logged as the reason. */
export type ToPayload = () => Payload | Promise<Payload>;
