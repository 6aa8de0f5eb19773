// How a user's function ended, and the policy that says what is stored of that.
import type { FailureKind, Payload } from '../protocol/attempt.ts';

/** `timedOut`: Middy gave up on the function, which is still running. */
export type Result = { value: unknown } | { error: unknown; timedOut?: boolean };

/** Whether a function's own result is stored and, if not, what is known of its effects. */
export type Verdict = 'store' | FailureKind;

/** What is to be replayed, serialised at the moment when it was given; or the reason why it cannot be. */
export interface Snapshot {
  value: unknown;
  payload: Payload | Error;
}
