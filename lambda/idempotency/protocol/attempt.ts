// The values that the protocol takes and gives.
import type { Claim, Entry, Fingerprints } from '../store/entry.ts';
import type { Table } from '../store/store.ts';
import type { Timed } from './budgets.ts';
import type { Cache } from './cache.ts';
import type { LogFields } from './log.ts';
import type { Mode } from './mode.ts';
import type { RefusalCode } from './outcome.ts';

/** One try at the work under a key, and what it works with. */
export interface Attempt extends Fingerprints, Timed {
  fields: LogFields;
  table: Table;
  cache: Cache;
  mode: Mode;
  pk: string;
  /** How long the key is kept; or, for a step, the claim whose lease and expiry it shares. */
  life: { ttlSeconds: number } | Claim;
}

/** An attempt that may run its function. In a mode with no claim, `claim` is never written. */
export interface Hold {
  kind: 'held';
  attempt: Attempt;
  claim: Claim;
  tookOver: boolean;
  commit?: { kind: 'written' } | { kind: 'lost' | 'unknown'; error: unknown; found?: Entry | undefined };
  /** A commit was turned down while an earlier copy was on its way. If that lands, the handler's answer is untrue. */
  strayCommit?: true;
}

/** What became of an attempt. A replay or a refusal takes the place of the function's own result. */
export type Ending =
  | { kind: 'replayed'; response: unknown; json: string }
  | { kind: 'refused'; code: RefusalCode }
  | { kind: 'ran' | 'freed' | 'unrecorded' };

/** What is known of a function whose result is not stored. `unsure`: it has ended, and may have taken effect. */
export type Doubt = 'not done' | 'unsure' | 'still running';

/** Gives the JSON to store. If it gives none or throws, the record is written without a response. */
export type ToJson = () => string | undefined | Promise<string | undefined>;
