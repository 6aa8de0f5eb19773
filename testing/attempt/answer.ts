// What `invoke` gave, as its caller would take it: a gateway's client, or a queue.
import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import { hasStatus, isStoredByDefault, statusOf } from '../../lambda/idempotency/http/response.ts';
import type { Outcome } from '../../lambda/wrap.ts';
import { isResponse, readResponse } from './web-response.ts';

export interface Answer {
  /** A `once` function has no status code, so it is `success`, `error`, or for a batch `batchItemFailures`. */
  status: number | string;
  /** Its caller would send it again. */
  isRetried: boolean;
  /** An `atMostOnce` function or step was refused because it may have run. */
  isUnknown: boolean;
  /** What `invoke` gave, or else what it threw. A `Response` is here in a gateway's shape. */
  value?: unknown;
  error?: unknown;
  /** Gives that `Response` again, with its body unread. */
  copy?: () => Response;
}

export type Received = { value: unknown; copy?: () => Response } | { error: unknown };

/** Waits for all of the answer. It rejects only for a mistake in the test. */
export async function receive(invoke: () => unknown): Promise<Received> {
  let value: unknown;
  try {
    value = await invoke();
  } catch (error) {
    return { error };
  }
  if (!isResponse(value)) return { value };
  if (value.bodyUsed)
    throw new TypeError('crashTest cannot read the Response, because invoke has read it. Read it in check.');
  return readResponse(value).catch((error: unknown) => ({ error }));
}

export function answerOf(result: Received, outcomes: Outcome[]): Answer {
  const isUnknown = outcomes.some(
    ({ code, stepUnknown }) => stepUnknown || code === 'idempotency_outcome_unknown',
  );
  if ('error' in result) return { status: 'error', isRetried: true, isUnknown, error: result.error };
  const { value } = result;
  if (Object(value).batchItemFailures?.length > 0)
    return { status: 'batchItemFailures', isRetried: true, isUnknown, value };
  // `formatRefusal` may give these two any status.
  const isToldToRetry = outcomes.some(
    ({ name, code }) =>
      name === undefined &&
      (code === 'idempotency_request_in_progress' || code === 'idempotency_store_unavailable'),
  );
  const status = hasStatus(value) ? Number(value.statusCode) : 'success';
  return { status, isRetried: isToldToRetry || !isStoredByDefault(value), isUnknown, ...result };
}

/**
 * Whether `shouldStore` turned down this 2xx. Its body then tells the caller of a failure, as a stream's does when it
 * lacks its end marker. The policy is asked again, because a 2xx from a `catch` outside `wrap` tells of none.
 */
export async function hasBrokenOff({ value, isRetried }: Answer, requests: Run[]): Promise<boolean> {
  if (isRetried || statusOf(value) >= 300) return false;
  for (const run of requests)
    if (run.verdict && run.verdict !== 'store' && (await run.policy.judge({ value }, run)) !== 'store')
      return true;
  return false;
}
