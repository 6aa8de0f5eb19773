// A router in a mode with no claim can lend its key to a route inside it, which then claims and settles it for both.
import type { Ending } from '../protocol/attempt.ts';
import { setupError } from './options.ts';

/** Both would write the key's one record, and the loser's work would be dropped behind the winner's success. */
export const twoRecordsError = (): TypeError =>
  setupError(
    "a wrap with concurrency 'race' or 'optimistic' cannot commit around an inner wrap that claims the key. Give both the same concurrency.",
  );

export class KeyLoan {
  #isLent = false;
  #ending: Ending | undefined;

  get isLent(): boolean {
    return this.#isLent;
  }

  /** What became of the key under the route. Absent until the route has settled it. */
  get ending(): Ending | undefined {
    return this.#ending;
  }

  /** Gives the function with which the route ends the loan. */
  lend(): (ending: Ending) => void {
    this.#isLent = true;
    return (ending) => {
      // The router gets a freed key back. It may call a route again, or store an answer of its own.
      if (ending.kind === 'freed') this.#isLent = false;
      else this.#ending = ending;
    };
  }
}
