// Middy's early timeout gives up on a function that is still running, and aborts the calls that have its signal.
// Those calls throw, but may take effect all the same. No other file knows Middy's error or its signal.
import type { Run } from '../../handler/run/run.ts';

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

/** Takes a function's third argument. From a Middy chain outside it, that `{ signal }` is the only sign. */
export function watchSignal(run: Run, thirdArgument: unknown): void {
  const { signal } = Object(thirdArgument);
  if (signal) run.timeout.watch(() => signal.aborted === true);
}
