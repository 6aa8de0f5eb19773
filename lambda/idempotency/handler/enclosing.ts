// Which run is this code inside? Each run's function gets a context object that stands for that run alone.
import { AsyncLocalStorage } from 'node:async_hooks';
import { type Run, seamOf } from './run.ts';

/**
 * A process may load both the ES module and the CommonJS build, and they must find each other's runs. Another
 * version's runs have another shape, so the name has the package's major and minor version.
 */
const SHARED = Symbol.for('middy-idempotency-key/0.3/runs');
const realm = globalThis as { [SHARED]?: [WeakMap<object, Run>, AsyncLocalStorage<Run>] };
realm[SHARED] ??= [new WeakMap(), new AsyncLocalStorage()];
const runs = realm[SHARED][0];

/** The keyed request whose handler made this call. A router may give its route a copy of the context, or none. */
export const callChain: AsyncLocalStorage<Run> = realm[SHARED][1];

/** In a test, a function that is not given the test's context must not get past the seam to a real table. */
export function inheritSeam(run: Run): void {
  const outer = callChain.getStore();
  if (outer?.isOpen) run.seam ??= outer.seam;
}

export function runOf(context: object, caller: string): Run {
  const run = runs.get(context);
  const found = (!run?.isOpen && seamOf(context)?.runFor?.(context)) || run;
  if (found) return found;
  throw new TypeError(
    `${caller} got a context that the middleware has not seen. Wrap the handler with wrap(), idempotency() or ` +
      'once(), and pass on the context object that it receives, not a copy. In a unit test, pass testContext() ' +
      'from middy-idempotency-key/testing.',
  );
}

/** Makes `context` stand for `run`, unless it stands for another that has not ended. */
export function bind(context: object, run: Run): boolean {
  if (runs.get(context)?.isOpen) return false;
  runs.set(context, run);
  return true;
}

/** A new context that reads as `context` does, and stands for `run`. */
export function standIn(context: object, run: Run): object {
  const own: object = Object.create(context, Object.getOwnPropertyDescriptors(context));
  runs.set(own, run);
  return own;
}
