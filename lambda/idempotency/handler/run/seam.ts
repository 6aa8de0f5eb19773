// The one way in for `middy-idempotency-key/testing`, whose contexts carry it. Lambda's never do.
import type { Attempt } from '../../protocol/attempt.ts';
import type { Outcome } from '../../protocol/outcome.ts';
import { sharedSymbol } from '../version.ts';

/** `TRun` is `Run`, which imports this file. */
export interface Seam<TRun> {
  /** Gives the attempt to make in place of the usual one. With none, the function runs as if it had no key. */
  attempt(run: TRun, usual: () => Attempt): Promise<Attempt | undefined>;
  /** Goes around each call of a step's or a `once` call's function. */
  call?(run: TRun, work: () => unknown): unknown;
  /** Gets what `onOutcome` gets. */
  report?(outcome: Outcome): void;
  /** Gives a run to a helper whose function is not wrapped. */
  runFor?(context: object): TRun | undefined;
  /** Takes the writes of a commit with no key, which are then not sent. */
  writes: unknown[];
  /** Takes the place of the key in `downstreamKey`, where there is none. */
  nonceFor?(run: TRun): string;
  /** Keeps the faults that a test causes out of its output. */
  isQuiet?: boolean;
}

export const SEAM = sharedSymbol('seam');
