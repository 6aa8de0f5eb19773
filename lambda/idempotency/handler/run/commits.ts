// The commits of one run. They take turns, and only one can go through.
import type { CommitResult, FinalCommit } from '../../protocol/commit.ts';
import type { Snapshot } from './result.ts';

const TRANSIENT = Symbol.for('middy-idempotency-key/transient');

/** Whether a commit threw this because DynamoDB stayed busy. */
export const isTransientCommitError = (error: object): boolean => TRANSIENT in error;

export class Commits {
  #lastTurn: Promise<unknown> | undefined;
  #final: FinalCommit | undefined;
  #committed: Snapshot | undefined;
  #mayLandLate = false;
  #lastFailureWasTransient = false;

  /** Settles when every commit so far has, and never rejects. Absent if there has been none. */
  get pending(): Promise<unknown> | undefined {
    return this.#lastTurn;
  }

  /** The commit that has decided how the attempt ends. A run with no key never has one. */
  get final(): FinalCommit | undefined {
    return this.#final;
  }

  /** The result that was given to the commit that went through. */
  get committed(): Snapshot | undefined {
    return this.#committed;
  }

  /** A commit was rejected while an earlier copy was on its way. If that lands, the function's answer is untrue. */
  get mayLandLate(): boolean {
    return this.#mayLandLate;
  }

  get lastFailureWasTransient(): boolean {
    return this.#lastFailureWasTransient;
  }

  /** It rejects unless the commit is known to be done. With no key, `send` gives nothing or throws. */
  add(
    takeSnapshot: () => Snapshot,
    send: (snapshot: Snapshot) => Promise<CommitResult | undefined>,
  ): Promise<void> {
    const turn = Promise.resolve(this.#lastTurn).then(async () => {
      if (this.#committed)
        throw new Error('commit has already gone through for this request. Put all writes in one commit.');
      const snapshot = takeSnapshot();
      const result = this.#final ?? (await send(snapshot));
      if (result?.kind === 'rejected') {
        this.#mayLandLate ||= result.inDoubt;
        this.#lastFailureWasTransient = result.isTransient;
        if (result.isTransient) Reflect.defineProperty(Object(result.error), TRANSIENT, { value: true });
        throw result.error;
      }
      this.#final = result;
      if (result && result.kind !== 'written') throw notCommitted(result);
      this.#committed = snapshot;
    });
    this.#lastTurn = turn.catch(() => {});
    return turn;
  }
}

function notCommitted({ kind, error }: Exclude<FinalCommit, { kind: 'written' }>): Error {
  const why = kind === 'lost' ? 'another request has this key' : 'DynamoDB gave no verdict';
  return new Error(`commit did not go through: ${why}. The middleware answers the caller.`, { cause: error });
}
