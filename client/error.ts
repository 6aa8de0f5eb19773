/**
 * The last attempt got no response, or a stream could not be resumed. The operation may have run: send `key` again to find out.
 *
 * @example
 * try {
 *   await idempotentFetch(url, { method: 'POST', body });
 * } catch (error) {
 *   if (!(error instanceof IdempotentFetchError)) throw error;
 *   await saveForLater({ url, body, key: error.key });
 * }
 */
export class IdempotentFetchError extends Error {
  override readonly name = 'IdempotentFetchError';
  /** Absent for a method that takes no key. */
  readonly key: string | undefined;

  constructor(
    key: string | undefined,
    attempts: number,
    cause: unknown,
    fault = 'The request got no response',
  ) {
    const resume = key === undefined ? '' : ` To resume, send it again with the key ${key}.`;
    super(`${fault} on attempt ${attempts}, the last.${resume}`, { cause });
    this.key = key;
  }
}
