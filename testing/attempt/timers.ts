// The timers that an attempt has set. A real crash takes them with it. Here they would keep the test's process
// alive, or fire and wake the dead attempt, as Middy's early timeout would.
import { AsyncLocalStorage, createHook } from 'node:async_hooks';
import { clearTimeout } from 'node:timers';

/** Node has no public way to ask a timer how long it is, or whether it has fired. */
type Timer = NodeJS.Timeout & { _idleTimeout: number; _repeat: number | null; _destroyed: boolean };

/** A timer this short is taken for work in progress, such as a fake's delay, and not for a time limit. */
export const SHORT_MS = 100;

const current = new AsyncLocalStorage<Timer[]>();
const hook = createHook({
  init(_id, type, _triggerId, resource) {
    if (type === 'Timeout') current.getStore()?.push(resource as Timer);
  },
});
let watchers = 0;

/** The hook slows every promise in the process, so it is on only while a crash test runs. */
export async function watchingTimers<T>(work: () => Promise<T>): Promise<T> {
  if (watchers++ === 0) hook.enable();
  try {
    return await work();
  } finally {
    if (--watchers === 0) {
      hook.disable();
      current.disable();
    }
  }
}

export class Timers {
  readonly #all: Timer[] = [];

  /** Notes each timer that `work` sets, however much later. */
  noteDuring<T>(work: () => T): T {
    return current.run(this.#all, work);
  }

  get hasShortOne(): boolean {
    return this.#pending().some((timer) => !timer._repeat && timer._idleTimeout <= SHORT_MS);
  }

  clear(): void {
    for (const timer of this.#pending()) clearTimeout(timer);
  }

  /** One that does not keep the process alive is usually a library's, shared with later attempts. */
  #pending(): Timer[] {
    return this.#all.filter((timer) => !timer._destroyed && timer.hasRef());
  }
}
