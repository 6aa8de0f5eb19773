// The values that the protocol takes and gives.
import type { Claim, Entry, Fingerprints, FinishedRecord } from '../store/entry.ts';
import type { Table } from '../store/store.ts';
import type { Timed } from './budgets.ts';
import type { Cache } from './cache.ts';
import type { LogFields } from './log.ts';
import type { Mode } from './mode.ts';
import type { Operation } from './operation.ts';
import type { RefusalCode } from './outcome.ts';

/** One try at the work under a key, and what it works with. */
export interface Attempt extends Fingerprints, Timed {
  fields: LogFields;
  table: Table;
  /** A step has none: an operator may forget it, and a stale value would go into its parent's record. */
  cache: Cache | undefined;
  mode: Mode;
  pk: string;
  ttlSeconds: number;
  /** For a step: the operation that it is part of, and whose lease and end it shares. */
  within?: Operation;
}

/** An attempt that may run its function. In a mode with no claim, `claim` is never written. */
export interface Hold {
  kind: 'held';
  attempt: Attempt;
  claim: Claim;
  claimedAtMs: number;
  operation: Operation;
  tookOver: boolean;
  commit?:
    | { kind: 'written'; record: FinishedRecord }
    | { kind: 'lost' | 'unknown'; error: unknown; found?: Entry | undefined };
  /** A commit was turned down while an earlier copy was on its way. If that lands, the handler's answer is untrue. */
  strayCommit?: true;
  /** In a mode with no claim: a route inside the handler has claimed the key itself, and perhaps settled it. */
  route?: { ending?: Ending } | undefined;
}

/** What became of an attempt. A replay or a refusal takes the place of the function's own result. */
export type Ending =
  | { kind: 'replayed'; response: unknown; json: string }
  | { kind: 'refused'; code: RefusalCode }
  | { kind: 'ran' | 'freed' | 'unrecorded' };

/** What is known of a function whose result is not stored. `unsure`: it has ended, and may have taken effect. */
export type Doubt = 'not done' | 'unsure' | 'still running';

/** A result as it is stored. */
export type Payload = { json: string; format?: FinishedRecord['format'] };

/** If it throws, the record is written without a response, and the error is logged as the reason. */
export type ToPayload = () => Payload | Promise<Payload>;
