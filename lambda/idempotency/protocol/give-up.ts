// The moves of an attempt that has no result to store: it frees, pauses or seals its key, or keeps its claim.
import type { Guard, Paused } from '../store/entry.ts';
import { mayYetWork } from '../store/faults.ts';
import { put, read, release } from '../store/store.ts';
import type { Attempt, Ending, FailureKind, Hold } from './attempt.ts';
import { callMs } from './budgets.ts';
import { answerAsDuplicate, seal } from './duplicate.ts';
import { whileOwnedBy, whileStill } from './guards.ts';
import { log } from './log.ts';

/** Opens the key to a retry, if that is safe. */
export async function giveUp(hold: Hold, failure: FailureKind, commitMayLandLate: boolean): Promise<Ending> {
  const { attempt, claim, operation } = hold;
  const { table, pk, mode, logFields } = attempt;
  // This attempt has not looked at the key yet, and its handler may have failed because it is a repeat.
  if (mode.opensWith === 'nothing') return answerAsDuplicate(attempt, undefined, { kind: 'given up' });
  const seals = mode.atMostOnce && failure === 'unsure';
  let isPaused = false;
  try {
    if (seals) await seal(attempt, claim, operation.unfinishedStepList());
    else if (mode.opensWith === 'claim') {
      // Only a claim in its lease keeps both a retry and `forget` from starting a second run beside this one.
      if (failure === 'still running') throw new Error('The handler may still be running');
      isPaused = await freeOrPause(hold);
    }
    const found = commitMayLandLate && !isPaused ? await read(table, pk, callMs(attempt)) : undefined;
    if (found?.state === 'finished') return answerAsDuplicate(attempt, found);
    return { kind: seals ? 'unrecorded' : 'given up', ...(isPaused && { paused: true }) };
  } catch (error) {
    log(
      'warn',
      `The key was not ${seals ? 'sealed' : 'given up'}; retries wait for the lease to end`,
      logFields,
      error,
    );
    return { kind: 'unrecorded' };
  }
}

/** Gives whether the key is now paused. A step never is: its key stands for the whole operation. */
async function freeOrPause(hold: Hold): Promise<boolean> {
  const { attempt, claim, operation } = hold;
  const guard = claim.atMostOnce ? whileOwnedBy(claim) : whileStill(claim);
  if (!attempt.parentOperation && operation.mayBeHalfDone) return pauseAndLog(hold, guard);
  await release(attempt.table, attempt.pk, guard, callMs(attempt));
  attempt.parentOperation?.noteStepFreed(attempt.labels);
  return false;
}

/** For a `downstreamKey` that was given out after the key was freed, to work that the function did not await. */
export async function pauseIfFree(hold: Hold): Promise<void> {
  await pauseAndLog(hold, { requires: 'absent' }).catch((error: unknown) =>
    log(
      'warn',
      'downstreamKey was called after the key was freed, and it was not paused',
      hold.attempt.logFields,
      error,
    ),
  );
}

async function pauseAndLog({ attempt, claim, operation }: Hold, guard: Guard): Promise<boolean> {
  const steps = operation.unfinishedStepList();
  // With no steps there is nothing to decrypt, so any instance may go on.
  const paused = {
    ...claim,
    expiresAt: operation.endsAt,
    graceSeconds: 0,
    steps,
    keyIds: steps && claim.keyIds,
  };
  const isPaused = await pause(attempt, paused, guard, callMs(attempt));
  if (isPaused)
    log(
      'warn',
      'The key is paused: its operation may be half done, and only the same request can finish it',
      attempt.logFields,
    );
  return isPaused;
}

/** The paused item gets a token of its own, so that no late write can match it. Gives whether it was written. */
export async function pause(
  { table, newId }: Attempt,
  item: Omit<Paused, 'state'>,
  guard: Guard,
  withinMs: number,
): Promise<boolean> {
  const paused: Paused = { ...item, state: 'paused', ownerToken: newId() };
  const { written, found } = await put(table, paused, guard, withinMs, mayYetWork);
  return written || (found?.state === 'paused' && found.ownerToken === paused.ownerToken);
}
