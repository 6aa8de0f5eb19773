// Whether a trial ended rightly.
import type { Doubt } from '../attempt/claims.ts';
import { SENT_AGAIN } from '../trials/moments.ts';
import { type Ending, endingAfterError, type Observation, type Trial } from '../trials/trial.ts';
import { describeError } from './errors.ts';

/**
 * One way in which a trial went wrong. The error of a failed `crashTest` lists them as `findings`.
 *
 * @example
 * const findings: Finding[] = await crashTest({ invoke, effects }).then(() => [], (error) => error.findings);
 * // [{ moment: 'before step "receipt" was recorded', effect: 'emails', expected: 1, actual: 2 }]
 */
export interface Finding {
  /** When the function was killed, or what else was done to it. */
  moment: string;
  /** A name from `effects`; or `status` if the final answer had another status; or `check` if that threw. */
  effect: string;
  /** What the clean run added to the total, or its status. With no status code, that is `success`. */
  expected: number | string;
  /**
   * The same for the trial. With no status code, it is `error` or `batchItemFailures`. A stream that tells of a
   * failure is `a failed 200`.
   */
  actual: number | string;
}

export interface Failure {
  /** `mismatch`: a fake got a known key with other arguments. */
  kind: 'repeated' | 'lost' | 'status' | 'mismatch' | 'check';
  finding: Finding;
  trial: Trial;
  seen: Observation;
  /** What was thrown, by the last attempt, the fake or the check. */
  error?: unknown;
}

export function failuresOf(clean: Ending, trial: Trial, seen: Observation): Failure[] {
  const mismatches = mismatchesOf(trial, seen);
  const differences = differencesOf(clean, trial, seen);
  // A retry that is refused for its arguments gets no further, and that needs no findings of its own.
  return [...mismatches, ...differences.filter(({ kind }) => kind === 'repeated' || mismatches.length === 0)];
}

/** One for each total, whatever the handler made of the error. */
export function mismatchesOf(trial: Trial, seen: Observation): Failure[] {
  const errors = new Map<string, unknown>();
  for (const { trace } of seen.attempts)
    for (const call of trace.serviceCalls) {
      const reply = trace.replyTo(call);
      if (reply?.kind === 'mismatched' && !errors.has(call.effect)) errors.set(call.effect, reply.error);
    }
  return [...errors].map(([effect, error]) => {
    const finding = {
      moment: trial.moment,
      effect,
      expected: 'the same arguments',
      actual: 'other arguments',
    };
    return { kind: 'mismatch', finding, trial, seen, error };
  });
}

export function checkFailure(trial: Trial, seen: Observation, error: unknown): Failure {
  const finding = {
    moment: trial.moment,
    effect: 'check',
    expected: 'no error',
    actual: describeError(error),
  };
  return { kind: 'check', finding, trial, seen, error };
}

export function doubtsOf({ attempts }: Observation): Doubt[] {
  return attempts.flatMap(({ doubts }) => doubts);
}

function differencesOf(clean: Ending, trial: Trial, seen: Observation): Failure[] {
  const { injections, secondEnding } = trial;
  // Nothing happened and the handler knows it, so what it does about that is its own business.
  if (injections.at(-1)?.fault.kind === 'refusal' && endingAfterError(seen)) return [];
  const endings = secondEnding ? [clean, secondEnding] : [clean];
  const hasStatusOf = ({ status }: Ending): boolean =>
    seen.answers.every((answer) => answer.status === status);
  const excusesLoss =
    seen.answers.some(({ isUnknown }) => isUnknown) && !(isAllDone(seen) && endings.some(hasStatusOf));
  const against = (ending: Ending): Failure[] =>
    compare(ending, trial, seen).filter(({ kind }) => kind === 'repeated' || !excusesLoss);
  if (endings.some((ending) => against(ending).length === 0)) return [];
  return against(endings.find(hasStatusOf) ?? clean);
}

/** Whether everything with an unknown outcome did in fact run to its end, and so cannot account for a loss. */
function isAllDone(seen: Observation): boolean {
  const doubts = doubtsOf(seen);
  return doubts.length > 0 && doubts.every(({ ranToItsEnd }) => ranToItsEnd);
}

function compare(ending: Ending, trial: Trial, seen: Observation): Failure[] {
  const { moment } = trial;
  const failures: Failure[] = [];
  for (const [effect, expected] of Object.entries(ending.added)) {
    // That trial goes on from the clean run, whose effects have been counted already.
    const actual = Number(seen.added[effect]) + (moment === SENT_AGAIN ? expected : 0);
    if (actual === expected) continue;
    // A total may go down, as stock does.
    const kind = Math.abs(actual) > Math.abs(expected) ? 'repeated' : 'lost';
    failures.push({ kind, trial, seen, finding: { moment, effect, expected, actual } });
  }
  const other = seen.answers.find(({ status }) => status !== ending.status);
  if (other) {
    const finding = { moment, effect: 'status', expected: ending.status, actual: other.status };
    failures.push({ kind: 'status', trial, seen, finding, error: other.error });
  }
  return failures;
}
