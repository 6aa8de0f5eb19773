// How `commit`, `step` and `downstreamKey` find their scope: by the identity of the context that they get.
import type { Scope } from './scope.ts';

/** The part of Lambda's context that is read. Without it, the lease is 60 seconds. */
export interface LambdaContext {
  awsRequestId?: string;
  getRemainingTimeInMillis?(): number;
}

/**
 * One value for the whole process, which may have loaded both the ES module and the CommonJS build. Raise
 * the number when the shape of a shared value changes.
 */
export function shared<T>(name: string, create: () => T): T {
  const holder = globalThis as Record<symbol, unknown>;
  const symbol = Symbol.for(`middy-idempotency-key/1/${name}`);
  holder[symbol] ??= create();
  return holder[symbol] as T;
}

export const scopes: WeakMap<object, Scope> = shared('scopes', () => new WeakMap());

/**
 * Gives the context that a handler must get. Lambda makes one for each request, but tests often share one;
 * a request that overlaps another gets a stand-in, so that it cannot commit under the other's key.
 */
export function enter(context: object, scope: Scope): object {
  if (scopes.get(context)?.ended === false) return standIn(context, scope);
  scopes.set(context, scope);
  return context;
}

/** A new context that reads as `context` does, and stands for `scope`. */
export function standIn(context: object, scope: Scope): object {
  const own: object = Object.create(context, Object.getOwnPropertyDescriptors(context));
  scopes.set(own, scope);
  return own;
}

export function scopeOf(context: object, caller: string): Scope {
  const scope = scopes.get(context);
  if (scope) return scope;
  throw new TypeError(
    `${caller} got a context that the middleware has not seen. Wrap the handler with wrap(), idempotency() or ` +
      'once(), and pass on the context object that it receives, not a copy.',
  );
}

/** Whole milliseconds to the deadline, or Infinity if there is none. */
export function remainingMsOf(context: LambdaContext): number {
  const remainingMs = context.getRemainingTimeInMillis?.();
  return Number.isFinite(remainingMs) ? Math.max(0, Math.ceil(remainingMs as number)) : Infinity;
}
