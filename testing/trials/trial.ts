// One thing that is done to an operation, and what is seen of it.

import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import { failureOf } from '../../lambda/idempotency/handler/value/kept-failure.ts';
import type { Answer } from '../attempt/answer.ts';
import type { Invocation } from '../attempt/invocation.ts';
import type { Call } from '../attempt/trace.ts';
import type { Totals } from '../fakes/effects.ts';
import type { Fault } from './moments.ts';

/** How an operation ended: its final status, and what it added to each total. */
export interface Ending {
  status: Answer['status'];
  added: Totals;
}

/** A fault, and the call of an earlier run whose like it is to strike. */
export interface Injection {
  fault: Fault;
  call: Call;
  /** What the call is known by in every run. */
  id: string;
}

export interface Trial {
  moment: string;
  /** The moment as the end of a sentence. */
  when: string;
  /** In the order in which they happen. There are two if a crash follows a fake's error. */
  injections: Injection[];
  /** Where that error led without the crash. It is as right as the clean run's ending. */
  secondEnding?: Ending;
}

export interface Observation {
  key: string;
  added: Totals;
  /** The final answer of each caller. */
  answers: Answer[];
  attempts: Invocation[];
}

/** The trial's ending, if its first attempt went on from a fake's error to a final answer. */
export function endingAfterError({ added, answers: [answer], attempts }: Observation): Ending | undefined {
  const [first, retry] = attempts;
  if (!answer || !first?.trace.failedCall) return undefined;
  const isFinal = answer.isRetried ? endsInKeptFailure(first) : !retry;
  return isFinal ? { status: answer.status, added } : undefined;
}

/** A `once` function has no 4xx. Its final answer to a refusal is a failure that it keeps, and throws on every retry. */
function endsInKeptFailure({ activity, outcomes }: Invocation): boolean {
  const isKeptFailure = ({ snapshot }: Run): boolean =>
    snapshot !== undefined &&
    'json' in snapshot.payload &&
    failureOf(JSON.parse(snapshot.payload.json), undefined) !== undefined;
  return (
    activity.requests.length === 0 &&
    outcomes.every(({ kind }) => kind === 'ran' || kind === 'replayed') &&
    activity.roots.some(isKeptFailure)
  );
}
