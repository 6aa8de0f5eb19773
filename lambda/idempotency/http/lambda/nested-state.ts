// What nesting changes about a router or a route. A request that is neither has none of this.
import { setupError } from '../../handler/options.ts';
import type { Ending } from '../../protocol/attempt.ts';
import type { HttpRun, Nesting, StoreAs } from '../policy.ts';

/** Both would write the key's one record, and the loser's work would be dropped behind the winner's success. */
const twoRecordsError = (): TypeError =>
  setupError(
    "a wrap with concurrency 'race' or 'optimistic' cannot commit around an inner wrap that claims the key. Give both the same concurrency.",
  );

export function nestedStateOf(run: HttpRun): NestedState {
  return run.policy.nest(() => new NestedState(run));
}

class NestedState implements Nesting {
  readonly #run: HttpRun;
  #storeAs: readonly StoreAs[];
  #isKeyLent = false;
  #routeEnding: Ending | undefined;

  constructor(run: HttpRun) {
    const { storeAs } = run.policy.settings;
    this.#run = run;
    this.#storeAs = storeAs ? [storeAs] : [];
  }

  get storeAs(): readonly StoreAs[] {
    return this.#storeAs;
  }

  get routeEnding(): Ending | undefined {
    return this.#routeEnding;
  }

  /** For a router, which may store its route's response. */
  addRouteStoreAs(storeAs: StoreAs): void {
    if (!this.#storeAs.includes(storeAs)) this.#storeAs = [storeAs, ...this.#storeAs];
  }

  /** For a route that writes the record in its router's place. */
  useStoreAsOf(router: Nesting): void {
    this.#storeAs = router.storeAs;
  }

  checkKeyIsOwn(): void {
    if (this.#isKeyLent) throw twoRecordsError();
  }

  /**
   * Lets a route claim and settle the key of a router that has no claim. Gives the function that takes the route's
   * ending, or nothing if another route has the key.
   */
  lendKey(): ((ending: Ending) => void) | undefined {
    if (this.#isKeyLent) return undefined;
    if (this.#run.commits.final) throw twoRecordsError();
    this.#isKeyLent = true;
    return (ending) => {
      // The router gets a freed key back. It may call a route again, or store an answer of its own.
      if (ending.kind === 'given up') this.#isKeyLent = false;
      else this.#routeEnding = ending;
    };
  }
}
