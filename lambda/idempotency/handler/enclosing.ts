// Which run is this code inside? Each run's function gets a context object that stands for that run alone.
import { AsyncLocalStorage } from 'node:async_hooks';
import { type Run, seamOf } from './run.ts';
import { sharedSymbol } from './version.ts';

const SHARED = sharedSymbol('runs');
const realm = globalThis as Record<symbol, [WeakMap<object, Run>, AsyncLocalStorage<Run>]>;
realm[SHARED] ??= [new WeakMap(), new AsyncLocalStorage()];
const runs = realm[SHARED][0];

/** The keyed request whose handler made this call. A router may give its route a copy of the context, or none. */
export const callChain: AsyncLocalStorage<Run> = realm[SHARED][1];

export function runOf(context: object, helper: string): Run {
  const run = runs.get(context);
  const found = (!run?.isOpen && seamOf(context)?.runFor?.(context)) || run;
  if (found) return found;
  throw new TypeError(
    `${helper} got a context that the middleware has not seen. Wrap the handler with wrap(), idempotency() or ` +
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
export function childContext(context: object, run: Run): object {
  const own: object = Object.create(context, Object.getOwnPropertyDescriptors(context));
  runs.set(own, run);
  return own;
}
