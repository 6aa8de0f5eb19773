// Which ending wins, once a function and all that it started have ended. The first row that fits decides.
//
//   its commit     a step's refusal   its own result   the key          the caller gets
//   went through                                       is finished      its own result
//   got no verdict                                     keeps its claim  503
//   lost the key                                       is another's     what a duplicate would
//                  none, or a 410     is to be stored  is recorded      its own result
//                  any                                 is left, unsure  that refusal
//                                                      is left          its own result
import type { Doubt, Ending, Hold, ToJson } from '../protocol/attempt.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { answerAsDuplicate, leave, record, unavailable } from '../protocol/protocol.ts';

/** Whether a function's own result is stored and, if not, what is known of its effects. */
export type Verdict = 'store' | Doubt;

export async function settle(
  hold: Hold,
  verdict: Verdict,
  toJson: ToJson,
  refusal: RefusalCode | undefined,
  stepsRunOn: boolean,
): Promise<Ending> {
  const { attempt, commit } = hold;
  if (commit?.kind === 'written') return { kind: 'ran' };
  // The transaction may yet land, and its guard requires the claim.
  if (commit?.kind === 'unknown') return unavailable(attempt, commit.error);
  if (commit?.kind === 'lost') return answerAsDuplicate(attempt, commit.found);
  if (verdict === 'store' && (!refusal || isGone(refusal))) return record(hold, toJson);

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
