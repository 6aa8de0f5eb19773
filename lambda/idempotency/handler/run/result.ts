// How a user's function ended, and what is stored of that.
import type { FailureKind, Payload } from '../../protocol/attempt.ts';

export type Result = { value: unknown } | { error: unknown };

/**
 * Whether a function's own result is stored and, if not, what is known of its effects. With `store unavailable`,
 * it failed because of DynamoDB, and its caller gets the 503.
 */
export type Verdict = 'store' | 'store unavailable' | FailureKind;

/** What is to be replayed, serialised at the moment when it was given; or the reason why it cannot be. */
export interface Snapshot {
  value: unknown;
  payload: Payload | Error;
}
