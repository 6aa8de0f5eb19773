// Time limits and retries for DynamoDB calls. The SDK has no time limit of its own, and retries neither
// transaction conflicts nor cancelled transactions.
import { isWorthRetrying, type SdkError } from './faults.ts';

/** With less time than this, a call would hardly leave the process. */
export const TOO_SHORT_MS = 50;
/** What such a call gets instead, once, even if that passes the deadline: every call is really tried. */
export const LAST_TRY_MS = 300;
/** One silent connection must not use up all of a call's time. Each further silence is given longer. */
const FIRST_SILENCE_MS = 1500;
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

/** Repeats `call`, which must be safe to apply twice, until it works, fails for good or runs out of time. */
export async function persist<T>(
  withinMs: number,
  call: (abortSignal: AbortSignal) => Promise<T>,
  shouldRetry: (error: SdkError) => boolean = isWorthRetrying,
): Promise<T> {
  const leftMs = countdown(withinMs);
  let silenceMs = FIRST_SILENCE_MS;
  for (let backoffMs = FIRST_BACKOFF_MS; ; backoffMs = Math.min(backoffMs * 2, LONGEST_BACKOFF_MS)) {
    try {
      return await abortAfter(withinMs < TOO_SHORT_MS ? LAST_TRY_MS : Math.min(silenceMs, leftMs()), call);
    } catch (caught) {
      const error = caught as SdkError;
      const pauseMs = backoffMs * (0.5 + Math.random() / 2);
      if (!shouldRetry(error) || leftMs() < pauseMs + FIRST_BACKOFF_MS) throw error;
      if (error.name === 'TimeoutError') silenceMs *= 2;
      await sleep(pauseMs);
    }
  }
}

/** It rejects on its own as well as aborting, since the SDK ignores the signal while it gets credentials. */
async function abortAfter<T>(ms: number, call: (abortSignal: AbortSignal) => Promise<T>): Promise<T> {
  const controller = new AbortController();
  const limitMs = Math.max(1, Math.ceil(ms));
  let timer: ReturnType<typeof setTimeout> | undefined;
  try {
    return await new Promise<T>((resolve, reject) => {
      timer = setTimeout(() => {
        reject(
          Object.assign(new Error(`DynamoDB did not answer in ${limitMs} ms`), { name: 'TimeoutError' }),
        );
        controller.abort();
      }, limitMs);
      call(controller.signal).then(resolve, reject);
    });
  } finally {
    clearTimeout(timer);
  }
}
