// What a throw in a step or a `once` function means.
//
//                 no shouldRetry   it gives true   it gives false
//   by default    runs again       runs again      the failure is kept
//   atMostOnce    410              runs again      410
//
// A failure is never kept if it may be a timeout's doing, or DynamoDB's.
import { LAST_MOMENT_MS } from '../../protocol/budgets.ts';
import { log } from '../../protocol/log.ts';
import { inCauseChain } from '../../store/faults.ts';
import { sleep } from '../../store/retry.ts';
import { isRefusal } from '../idempotency-error.ts';
import type { RetryOptions } from '../options.ts';
import { isTransientCommitError } from '../run/commits.ts';
import type { Verdict } from '../run/result.ts';
import type { Run } from '../run/run.ts';

export async function verdictOn(
  error: unknown,
  { atMostOnce, shouldRetry }: RetryOptions,
  run: Run,
): Promise<Verdict> {
  if (shouldRetry === undefined || isOurRefusal(error, run)) return 'unsure';
  const isAborted = inCauseChain(error, ({ name }) => /Abort|Cancel(l?ed)?Error/.test(name));
  // A timeout aborts first, and its own error reaches the request's run only after a few turns.
  if (isAborted) await sleep(0);
  if (run.remainingMs() < LAST_MOMENT_MS || run.timeout.hasFired) return 'still running';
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
  if (atMostOnce) return 'unsure';
  if (isAborted && run.timeout.noteAbortedCall()) return 'still running';
  return isStoreFault(error, run) ? 'store unavailable' : 'store';
}

/** It looks through `cause`, since the function may have put an error of its own around ours. */
function isOurRefusal(error: unknown, { commits }: Run): boolean {
  return (!!commits.final && commits.final.kind !== 'written') || inCauseChain(error, isRefusal);
}

/** A commit stayed throttled or in conflict: this run's last one, or one in a step whose error it has passed on. */
function isStoreFault(error: unknown, { hold, commits }: Run): boolean {
  if (!hold || commits.committed) return false;
  return commits.lastFailureWasTransient || inCauseChain(error, isTransientCommitError);
}
