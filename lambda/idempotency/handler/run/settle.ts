// Which ending wins, once a function and all that it started have ended. The first row that fits decides.
//
//   what happened                                       the key              the caller gets
//   its commit went through                             is finished          its own result
//   its commit got no verdict                           keeps its claim      503
//   its commit found the key taken                      is another's         what a duplicate would
//   a route inside it claimed and settled the key       stays so             what the route's ending gives
//   a step got a 409, a 429 or a 503                    is given up, unsure  that refusal
//   its failure is DynamoDB's, and would be kept        is given up, unsure  503
//   its result is one to store                          is recorded          its own result
//   a step got a 410                                    is given up, unsure  that 410
//   anything else                                       is given up          its own result
import type { Ending, FailureKind, Hold, ToPayload } from '../../protocol/attempt.ts';
import type { FinalCommit } from '../../protocol/commit.ts';
import { answerAsDuplicate, unavailable } from '../../protocol/duplicate.ts';
import { giveUp } from '../../protocol/give-up.ts';
import { isPermanent, type RefusalCode } from '../../protocol/outcome.ts';
import { record } from '../../protocol/protocol.ts';
import { listLaterSteps } from '../../protocol/record.ts';
import type { Verdict } from './result.ts';

/** All that is known of a run when its key is settled. */
export interface Facts {
  verdict: Verdict;
  toPayload: ToPayload;
  commit: FinalCommit | undefined;
  /** An earlier copy of a rejected commit is still on its way. */
  commitMayLandLate: boolean;
  routeEnding: Ending | undefined;
  stepRefusal: RefusalCode | undefined;
  /** A step or a route has timed out. */
  workMayStillRun: boolean;
}

export async function settle(hold: Hold, facts: Facts): Promise<Ending> {
  const { verdict, commit, commitMayLandLate, stepRefusal } = facts;
  if (commit?.kind === 'written') {
    await listLaterSteps(hold, commit.record);
    return { kind: 'ran' };
  }
  // The transaction may yet land, and its guard requires the claim.
  if (commit?.kind === 'unknown') return unavailable(hold.attempt, commit.error);
  if (commit?.kind === 'lost') return answerAsDuplicate(hold.attempt, commit.found);
  if (facts.routeEnding) return facts.routeEnding;
  const mayGoOn = !stepRefusal || isPermanent(stepRefusal);
  if (mayGoOn && verdict === 'store') return record(hold, facts.toPayload, commitMayLandLate);

  const ending = await giveUp(hold, failureKindOf(facts), commitMayLandLate);
  // Any other ending comes from a late copy of a commit, which has the last word.
  const isGivenUp = ending.kind === 'given up' || ending.kind === 'unrecorded';
  const code = mayGoOn && verdict === 'store unavailable' ? 'idempotency_store_unavailable' : stepRefusal;
  return code && isGivenUp ? { ...ending, kind: 'refused', code } : ending;
}

function failureKindOf({ verdict, stepRefusal, workMayStillRun }: Facts): FailureKind {
  if (verdict === 'still running' || workMayStillRun) return 'still running';
  return verdict === 'not done' && !stepRefusal ? 'not done' : 'unsure';
}
