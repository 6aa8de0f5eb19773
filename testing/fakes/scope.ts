// How a call to a fake finds the attempt, and the step, that made it. A fake is given no context.
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import { sharedSymbol } from '../../lambda/idempotency/handler/version.ts';
import type { Reply, Service } from './service.ts';

/** What stands between a handler and its fakes during a crash test. */
export interface Interceptor {
  /** Its attempt has ended with nothing going wrong. What that left running may now be serving a later one. */
  readonly isOver: boolean;
  /** `from` is absent if the call did not come through the attempt's own promises and timers. */
  intercept(service: Service, send: () => Promise<Reply>, from: Scope | undefined): Promise<Reply>;
}

export interface Scope {
  interceptor: Interceptor;
  /** The steps and `once` functions that the code is inside, outermost first. */
  runs: Run[];
  /** The calls to fakes that the code is inside. */
  calls: object[];
}

interface Shared {
  scope: AsyncLocalStorage<Scope>;
  /** The service behind each fake. */
  services: WeakMap<object, Service>;
  /** For a service in the `effects` of a crash test that is running: gives that test's current attempt. */
  watchers: WeakMap<Service, () => Interceptor | undefined>;
}

/** After `jest.resetModules()`, or with both builds loaded, a fake and `crashTest` come from different copies. */
const SHARED = sharedSymbol('fakes');
const realm = globalThis as Record<symbol, Shared>;
realm[SHARED] ??= { scope: new AsyncLocalStorage(), services: new WeakMap(), watchers: new WeakMap() };

export const { scope, services, watchers }: Shared = realm[SHARED];

/** Outside a crash test, it only calls `send`. */
export function route(service: Service, send: () => Promise<Reply>): Promise<Reply> {
  const from = scope.getStore();
  if (from && !from.interceptor.isOver) return from.interceptor.intercept(service, send, from);
  // A shared queue or a server on a socket calls the fake from outside the attempt. It must be tried all the same.
  return watchers.get(service)?.()?.intercept(service, send, undefined) ?? send();
}

/** Runs `work` so that each of its calls to a fake is answered by `intercept`. */
export function intercepting<T>(intercept: Interceptor['intercept'], work: () => T): T {
  return scope.run({ interceptor: { isOver: false, intercept }, runs: [], calls: [] }, work);
}
