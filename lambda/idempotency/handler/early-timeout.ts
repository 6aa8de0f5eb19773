import type { Result } from './result.ts';

export const isTimeout = (result: Result): boolean =>
  'error' in result && (result.timedOut || isEarlyTimeout(result.error));

/**
 * Whether Middy threw this because it gave up on a function that is still running. A timeout from a call that
 * the function made does not count. Middy 3 and 4 throw a plain Error, so there only the stack tells.
 */
export function isEarlyTimeout(error: unknown): boolean {
  const { name, cause, stack } = Object(error);
  return (
    (name === 'TimeoutError' && cause?.package === '@middy/core') || /\btimeoutEarlyResponse\b/.test(stack)
  );
}
