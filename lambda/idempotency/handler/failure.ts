// What a throw in a step or a `once` function means, and how a failure is kept.
//
//                 no shouldRetry   it gives true   it gives false
//   by default    runs again       runs again      the failure is kept
//   atMostOnce    410              runs again      410
import type { Payload } from '../protocol/attempt.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import { sleep } from '../store/retry.ts';
import { isRefusal } from './idempotency-error.ts';
import type { RetryOptions } from './options.ts';
import type { Verdict } from './result.ts';
import type { Run } from './run.ts';

export async function verdictOn(
  error: unknown,
  { atMostOnce, shouldRetry }: RetryOptions,
  run: Run,
): Promise<Verdict> {
  if (shouldRetry === undefined || isOurRefusal(error, run)) return 'unsure';
  if (await isAbortedByTimeout(error, run)) return 'still running';
  let retries: unknown;
  try {
    retries = shouldRetry === false ? false : shouldRetry(error);
    // An async function's rejection would otherwise end the process.
    Promise.resolve(retries).catch(() => {});
    if (typeof retries !== 'boolean')
      throw new TypeError('It must return true or false, and cannot be async');
  } catch (fault) {
    log('error', 'shouldRetry failed, so it counts as absent', run.logFields, fault);
    return 'unsure';
  }
  if (retries) return 'not done';
  return atMostOnce ? 'unsure' : 'store';
}

/** At its early timeout, Middy aborts the calls that have its signal. They throw, but may take effect all the same. */
async function isAbortedByTimeout(error: unknown, run: Run): Promise<boolean> {
  // Middy aborts first, and its own error reaches the request's run only after a few turns.
  if (/Abort|Cancel/.test(Object(error).name)) await sleep(0);
  return run.remainingMs() < LAST_MOMENT_MS || run.root.verdict === 'still running';
}

/** It looks through `cause`, since the function may have put an error of its own around ours. */
function isOurRefusal(error: unknown, { commits }: Run): boolean {
  if (commits.final && commits.final.kind !== 'written') return true;
  for (let depth = 0, link = error; link && depth < 10; depth++, link = Object(link).cause) {
    if (isRefusal(link)) return true;
  }
  return false;
}

/** Format 2, because a version before 0.3 would take it for a result of `undefined`. */
export function payloadOfFailure(error: unknown): Payload {
  const { name, message, code } = Object(error) === error ? Object(error) : { message: String(error) };
  const failure = {
    name: typeof name === 'string' ? name : 'Error',
    message: typeof message === 'string' ? message : '',
    code: typeof code === 'string' || Number.isFinite(code) ? code : undefined,
  };
  return { json: JSON.stringify({ failure }), format: 2 };
}

/** The error that a stored result stands for, if it is a kept failure. */
export function failureOf(stored: unknown, options: ErrorOptions | undefined): Error | undefined {
  const { failure } = Object(stored);
  if (!failure) return undefined;
  const { message, ...fields } = failure;
  return Object.assign(new Error(message, options), fields);
}
