// Middy's early timeout gives up on a function that is still running, and aborts the calls that have its signal.
// Those calls throw, but may take effect all the same.
import type { Result } from './result.ts';

export const isTimeout = (result: Result): boolean =>
  'error' in result && (result.timedOut || isEarlyTimeout(result.error));

/**
 * Whether Middy threw this. A timeout from a call that the function made does not count. Middy 3 and 4 throw a
 * plain Error, so there only the stack tells.
 */
export function isEarlyTimeout(error: unknown): boolean {
  const { name, cause, stack } = Object(error);
  return (
    (name === 'TimeoutError' && cause?.package === '@middy/core') || /\btimeoutEarlyResponse\b/.test(stack)
  );
}

/** Whether a request or a `once` call has timed out, or the one that called it has. Its steps share this. */
export class TimeoutWatch {
  readonly #caller: TimeoutWatch | undefined;
  readonly #signals: { aborted?: unknown }[] = [];
  #hasFired = false;

  constructor(caller: TimeoutWatch | undefined) {
    this.#caller = caller;
  }

  get hasFired(): boolean {
    return (
      this.#hasFired || this.#signals.some(({ aborted }) => aborted === true) || !!this.#caller?.hasFired
    );
  }

  fire(): void {
    this.#hasFired = true;
  }

  /** Takes a function's third argument. From a Middy chain outside it, that `{ signal }` is the only sign. */
  watchSignal(thirdArgument: unknown): void {
    const { signal } = Object(thirdArgument);
    if (signal) this.#signals.push(signal);
  }
}
