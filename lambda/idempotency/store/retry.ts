// Time limits and retries for DynamoDB calls. The SDK has no time limit of its own, and retries neither
// transaction conflicts nor cancelled transactions.
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { isWorthRetrying, type SdkError } from './faults.ts';
import { withTimeout } from './silence.ts';

/** How one attempt reaches DynamoDB. */
export interface Connection {
  client: DynamoDBClient;
  /** What is left of the invocation. Without it, time in the client's queue counts against a call's limit. */
  remainingMs?(): number;
  /** Goes around each try of each call. Only `crashTest` sets it, to stop an attempt there or to lose a reply. */
  around?<T>(input: object, send: () => Promise<T>): Promise<T>;
}

/** With less time than this, a call would hardly leave the process. */
export const TOO_SHORT_MS = 50;
/** The timeout of the single try that is made with under 50 ms left. It may pass the deadline. */
export const LAST_TRY_MS = 300;
/** The timeout of a call's first try, so that one dead connection cannot use up all of its time. It then doubles. */
const FIRST_TIMEOUT_MS = 1500;
/** A call stops waiting in the client's queue this long before the deadline, to leave time for a 503. */
const RESERVE_MS = 1500;
const FIRST_BACKOFF_MS = 25;
const LONGEST_BACKOFF_MS = 800;

/** Gives a function that tells how much of `ms` is left. Setting the wall clock does not move it. */
export function countdown(ms: number): () => number {
  const endsAt = performance.now() + ms;
  return () => endsAt - performance.now();
}

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/**
 * Repeats `call`, which must be safe to apply twice, until it works, fails for good or has had `withinMs`.
 * `input` is what it sends.
 */
export async function withRetries<T>(
  connection: Connection,
  input: object,
  withinMs: number,
  call: (abortSignal: AbortSignal) => Promise<T>,
  shouldRetry: (error: SdkError) => boolean = isWorthRetrying,
): Promise<T> {
  const plainLeftMs = countdown(withinMs);
  let queuedMs = 0;
  const onQueued = (ms: number): void => {
    queuedMs += ms;
  };
  const spareMs = (): number => (connection.remainingMs?.() ?? 0) - RESERVE_MS;
  // Time spent in the client's queue is given back, as far as the deadline allows.
  const leftMs = (): number =>
    queuedMs === 0 ? plainLeftMs() : Math.max(plainLeftMs(), Math.min(plainLeftMs() + queuedMs, spareMs()));
  let timeoutMs = FIRST_TIMEOUT_MS;
  for (let backoffMs = FIRST_BACKOFF_MS; ; backoffMs = Math.min(backoffMs * 2, LONGEST_BACKOFF_MS)) {
    const limitMs =
      withinMs < TOO_SHORT_MS ? LAST_TRY_MS : Math.max(1, Math.ceil(Math.min(timeoutMs, leftMs())));
    const send = (): Promise<T> => withTimeout(connection.client, { limitMs, spareMs, onQueued }, call);
    try {
      return await (connection.around ? connection.around(input, send) : send());
    } catch (caught) {
      const error = caught as SdkError;
      const pauseMs = backoffMs * (0.5 + Math.random() / 2);
      if (!shouldRetry(error) || leftMs() < pauseMs + FIRST_BACKOFF_MS) throw error;
      if (error.name === 'TimeoutError') timeoutMs *= 2;
      await sleep(pauseMs);
    }
  }
}
