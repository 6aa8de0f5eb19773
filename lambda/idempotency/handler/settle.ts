// Which ending wins, once a function and all that it started have ended. The first row that fits decides.
//
//   what happened                                       the key          the caller gets
//   its commit went through                             is finished      its own result
//   its commit got no verdict                           keeps its claim  503
//   its commit found the key taken                      is another's     what a duplicate would
//   a route inside it claimed and settled the key       stays so         what the route's ending gives
//   its result is stored; no step was refused but 410   is recorded      its own result
//   a step was refused                                  is left, unsure  that refusal
//   its result is not stored                            is left          its own result
import type { Doubt, Ending, Hold, ToPayload } from '../protocol/attempt.ts';
import { answerAsDuplicate, unavailable } from '../protocol/duplicate.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { leave, record } from '../protocol/protocol.ts';
import { listLaterSteps } from '../protocol/record.ts';

/** Whether a function's own result is stored and, if not, what is known of its effects. */
export type Verdict = 'store' | Doubt;

export async function settle(
  hold: Hold,
  verdict: Verdict,
  toPayload: ToPayload,
  refusal: RefusalCode | undefined,
  stepsRunOn: boolean,
): Promise<Ending> {
  const { attempt, commit } = hold;
  if (commit?.kind === 'written') {
    await listLaterSteps(hold, commit.record);
    return { kind: 'ran' };
  }
  // The transaction may yet land, and its guard requires the claim.
  if (commit?.kind === 'unknown') return unavailable(attempt, commit.error);
  if (commit?.kind === 'lost') return answerAsDuplicate(attempt, commit.found);
  if (hold.route?.ending) return hold.route.ending;
  if (verdict === 'store' && (!refusal || isGone(refusal))) return record(hold, toPayload);

  let doubt: Doubt = verdict === 'not done' && !refusal ? 'not done' : 'unsure';
  if (verdict === 'still running' || stepsRunOn) doubt = 'still running';
  const left = await leave(hold, doubt);
  // Any other ending comes from a late copy of a commit, which has the last word.
  const isLeft = left.kind === 'freed' || left.kind === 'unrecorded';
  return refusal && isLeft ? { kind: 'refused', code: refusal } : left;
}

/** The two 410s. No retry gets past them, so a function may carry on without the step. */
export function isGone(code: RefusalCode): boolean {
  return code === 'idempotency_outcome_unknown' || code === 'idempotency_response_unavailable';
}
