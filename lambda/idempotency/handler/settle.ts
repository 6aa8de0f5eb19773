// Which ending wins, once a function and all that it started have ended. The first row that fits decides.
//
//   what happened                                       the key          the caller gets
//   its commit went through                             is finished      its own result
//   its commit got no verdict                           keeps its claim  503
//   its commit found the key taken                      is another's     what a duplicate would
//   a route inside it claimed and settled the key       stays so         what the route's ending gives
//   a step got a 409, a 429 or a 503                    is left, unsure  that refusal
//   its result is one to store                          is recorded      its own result
//   a step got a 410                                    is left, unsure  that 410
//   anything else                                       is left          its own result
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
  runsOn: boolean,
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
  if (verdict === 'still running' || runsOn) doubt = 'still running';
  const left = await leave(hold, doubt);
  // Any other ending comes from a late copy of a commit, which has the last word.
  const isLeft = left.kind === 'freed' || left.kind === 'unrecorded';
  return refusal && isLeft ? { kind: 'refused', code: refusal } : left;
}

/** The two 410s. No retry gets past them, so a function may carry on without the step. */
export function isGone(code: RefusalCode): boolean {
  return code === 'idempotency_outcome_unknown' || code === 'idempotency_response_unavailable';
}

/** Both would write the key's one record, and the loser's work would be dropped behind the winner's success. */
export const TWO_RECORDS =
  "a wrap with concurrency 'race' or 'optimistic' cannot commit around an inner wrap that claims the key. Give both the same concurrency.";
