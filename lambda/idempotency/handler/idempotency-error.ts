import type { RefusalCode } from '../protocol/outcome.ts';

const REASONS: Partial<Record<RefusalCode, string>> = {
  idempotency_key_reused: 'its key was used with another fingerprint',
  idempotency_response_unavailable: 'it has already run, but its result could not be kept',
  idempotency_outcome_unknown: 'an earlier attempt may have taken effect, and it must not run again',
  idempotency_request_in_progress: 'another attempt has not finished yet; retry',
  idempotency_store_unavailable: 'its state could not be checked or recorded; retry',
};

const BRAND = Symbol.for('middy-idempotency-key/IdempotencyError');

/**
 * What `step` and `once` throw when they can neither run nor give a stored result. `code` says why.
 *
 * @example
 * await step(context, 'receipt', sendReceipt, { atMostOnce: true }).catch((error) => {
 *   const mayBeSent = error instanceof IdempotencyError && error.code === 'idempotency_outcome_unknown';
 *   if (!mayBeSent) throw error;
 * });
 */
export class IdempotencyError extends Error {
  override readonly name = 'IdempotencyError';
  readonly code: RefusalCode;

  constructor(code: RefusalCode, subject = 'The operation') {
    super(`${subject} was refused: ${REASONS[code] ?? code}.`);
    this.code = code;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** So that `instanceof` also knows an error from the package's other build, CommonJS or ES module. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    return BRAND in Object(value);
  }
}

const NOT_STARTED = 'idempotency_step_not_started';

/** For a step that came too late in its attempt. The next attempt may well start it. */
export function notStarted(subject: string, reason: string): Error {
  return Object.assign(new Error(`${subject} did not start, because ${reason}.`), { code: NOT_STARTED });
}

/** Whether this package refused to run something, which says nothing about the user's own work. */
export function isRefusal(error: unknown): boolean {
  return error instanceof IdempotencyError || Object(error).code === NOT_STARTED;
}
