// Which run is this code inside? Each run's function gets a context object that stands for that run alone.
import { AsyncLocalStorage } from 'node:async_hooks';
import { sharedSymbol } from '../version.ts';
import { type Run, seamOf } from './run.ts';

interface Shared {
  runs: WeakMap<object, Run>;
  callChain: AsyncLocalStorage<Run>;
  helperListeners: WeakMap<Run, HelperListener[]>;
}

const SHARED = sharedSymbol('runs');
const realm = globalThis as Record<symbol, Shared>;
realm[SHARED] ??= { runs: new WeakMap(), callChain: new AsyncLocalStorage(), helperListeners: new WeakMap() };
const { runs, helperListeners } = realm[SHARED];

/** The keyed request whose handler made this call. A router may give its route a copy of the context, or none. */
export const callChain: AsyncLocalStorage<Run> = realm[SHARED].callChain;

/** The run that `context` stands for, or last stood for. */
export const knownRunOf = (context: object): Run | undefined => runs.get(context);

/** The open run that `context` stands for. */
export function openRunOf(context: object): Run | undefined {
  const run = runs.get(context);
  return run?.isOpen ? run : undefined;
}

/**
 * The run whose function is calling a `once` function. One that has ended counts only if a timeout has cut its
 * work short, since its function is then still running, and may be falling back on something else.
 */
export function callerOf(context: object): Run | undefined {
  const known = [runs.get(context), callChain.getStore()];
  const isCutShort = (run: Run): boolean =>
    run.timeout.hasFired && run.timeout.workMayStillRun && run.remainingMs() > 0;
  return known.find((run) => run?.isOpen) ?? known.find((run) => run && isCutShort(run));
}

type HelperListener = (use: string) => void;

/** Tells `listener` of each helper that is called for `run`, with its label. Only warnings need this. */
export function watchHelpers(run: Run, listener: HelperListener): void {
  helperListeners.set(run, [...(helperListeners.get(run) ?? []), listener]);
}

/** The run that a helper acts on. */
export function runOf(context: object, helper: string, label?: unknown): Run {
  const run = runs.get(context);
  const found = (!run?.isOpen && seamOf(context)?.runFor?.(context)) || run;
  if (found) {
    for (const listener of helperListeners.get(found) ?? []) listener(`${helper} ${String(label)}`);
    return found;
  }
  throw new TypeError(
    `${helper} got a context that the middleware has not seen. Wrap the handler with wrap(), idempotency() or ` +
      'once(), and pass on the context object that it receives, not a copy. In an app, pass ' +
      "c.get('idempotency') or req.idempotency. " +
      'In a unit test, pass testContext() ' +
      'from middy-idempotency-key/testing.',
  );
}

/** Makes `context` stand for `run`, unless it stands for another that has not ended. */
export function bind(context: object, run: Run): boolean {
  if (openRunOf(context)) return false;
  runs.set(context, run);
  return true;
}

/** A new context that reads as `context` does, and stands for `run`. */
export function childContext(context: object, run: Run): object {
  const own: object = Object.create(context, Object.getOwnPropertyDescriptors(context));
  runs.set(own, run);
  return own;
}
