// Whether a trial went as the clean run did.
import type { Answer } from './answer.ts';
import type { Totals } from './caller.ts';
import type { CleanRun } from './clean-run.ts';
import { SENT_AGAIN } from './moments.ts';
import type { Trial } from './trials.ts';

/**
 * One way in which a trial differed from the clean run. The error of a failed `crashTest` lists them as `findings`.
 *
 * @example
 * const findings: Finding[] = await crashTest({ invoke, effects }).then(() => [], (error) => error.findings);
 * // [{ moment: 'before step "receipt" was recorded', effect: 'emails', expected: 1, actual: 2 }]
 */
export interface Finding {
  /** When the function was killed, or what else was done to it. */
  moment: string;
  /** A name from `effects`, or `status` if the final answer was not the clean run's. */
  effect: string;
  /** What the clean run added to the total, or its status. With no status code, that is `success`. */
  expected: number | string;
  /** The same for the trial. With no status code, it is `error` or `batchItemFailures`. */
  actual: number | string;
}

export interface Failure {
  kind: 'repeated' | 'lost' | 'status';
  finding: Finding;
  trial: Trial;
  /** What the last attempt threw. */
  error?: unknown;
}

export function failuresOf(clean: CleanRun, trial: Trial, added: Totals, answers: Answer[]): Failure[] {
  const { moment } = trial;
  const failures: Failure[] = [];
  for (const [effect, expected] of Object.entries(clean.added)) {
    // That trial goes on from the clean run, whose effects have been counted already.
    const actual = Number(added[effect]) + (moment === SENT_AGAIN ? expected : 0);
    if (actual === expected) continue;
    // A total may go down, as stock does.
    const kind = Math.abs(actual) > Math.abs(expected) ? 'repeated' : 'lost';
    failures.push({ kind, trial, finding: { moment, effect, expected, actual } });
  }
  const other = answers.find(({ status }) => status !== clean.status);
  if (other) {
    const finding = { moment, effect: 'status', expected: clean.status, actual: other.status };
    failures.push({ kind: 'status', trial, finding, error: other.error });
  }
  const isUnknown = answers.some((answer) => answer.isUnknown);
  return failures.filter(({ kind }) => kind === 'repeated' || !isUnknown);
}
