// The values that the protocol takes and gives.
import type { Claim, Entry, Fingerprints } from '../store/entry.ts';
import type { Table } from '../store/store.ts';
import type { Timed } from './budgets.ts';
import type { Cache } from './cache.ts';
import type { LogFields } from './log.ts';
import type { RefusalCode } from './outcome.ts';

export type Concurrency = 'wait' | 'reject' | 'race' | 'optimistic';

/** All that differs between the modes and the doors. `modeOf` in protocol.ts decides it. */
export interface Mode {
  /** What comes before the handler. Without a claim, duplicates can run, and only the record is guarded. */
  opensWith: 'claim' | 'read' | 'nothing';
  /** The longest that a duplicate waits. */
  waitMs: number;
  /** An unsure attempt is never followed by another. */
  atMostOnce: boolean;
  /** If another attempt has the key by the end, this one gives that attempt's result in place of its own. */
  givesWay: boolean;
  /** A result that is not known to be recorded is withheld, since a retry could get a different one. */
  needsRecord: boolean;
}

/** One try at a keyed operation, and what it works with. */
export interface Attempt extends Fingerprints, LogFields, Timed {
  table: Table;
  cache: Cache;
  mode: Mode;
  pk: string;
  /** How long the key is kept; or, for a step, the claim whose lease and expiry it shares. */
  life: { ttlSeconds: number } | Claim;
}

/** Permission to run the handler. In a mode with no claim, `claim` is never written and only gives the expiry. */
export interface Run {
  kind: 'run';
  attempt: Attempt;
  claim: Claim;
  tookOver: boolean;
  commit?: { kind: 'written' } | { kind: 'lost' | 'unknown'; error: unknown; found?: Entry | undefined };
  /** A commit was turned down while an earlier copy was on its way. If that lands, the handler's answer is untrue. */
  strayCommit?: true;
}

/** What an attempt gets in place of a run. */
export type Answer =
  { kind: 'replayed'; response: unknown; json: string } | { kind: 'refused'; code: RefusalCode };

export type Ending = Answer | { kind: 'ran' | 'freed' | 'unrecorded' };

/** Gives the JSON to store. If it gives none or throws, the record is written without a response. */
export type ToJson = () => string | undefined | Promise<string | undefined>;

/** How the handler ended. */
export type HandlerResult =
  | { store: true; toJson: ToJson }
  /** `unsure`: nothing shows whether it took effect. */
  | { store: false; unsure: boolean; mayBeRunning: boolean };
