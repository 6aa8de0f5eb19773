import type { Table } from '../../lambda/idempotency/store/store.ts';
import { readArguments } from '../arguments.ts';
import { Failure } from '../failure.ts';
import { unreachedStepsOf } from '../inspect/explain-state.ts';
import { type Found, look, type View } from '../inspect/read-key.ts';
import { linesOf, stepsOfKeyIfMissed } from '../inspect/report.ts';
import { openTable } from '../table.ts';
import { TARGET_HELP, TARGET_OPTIONS, targetOf } from '../target.ts';
import { confirm, say } from '../terminal.ts';
import { deleteIfUnchanged, deletePieces } from './delete.ts';
import { forgetSteps, refuseIfRunning } from './forget-steps.ts';

const help = `Usage: middy-idempotency-key forget KEY (--org ORG | --name NAME) [--step LABEL]... [--with-steps] [--yes]

Shows a key, asks, and deletes it if it has not changed since. Its next request RUNS AGAIN. A running claim is
refused. The key's steps stay, so the finished ones do not run again.

  --with-steps    Also forget the listed steps, so that they RUN AGAIN too. With --step: the steps inside that one.
  -y, --yes       Do not ask. Needed when there is no terminal.
${TARGET_HELP}`;

const options = {
  ...TARGET_OPTIONS,
  'with-steps': { type: 'boolean' },
  yes: { type: 'boolean', short: 'y' },
} as const;

const HALF_DONE =
  'A retry of the same request does not need the key to be forgotten. Once it is, a different request may use it and ' +
  'gets a different downstreamKey, so what another service has already done can happen twice.';

const EARLY_ANSWER =
  'The operation may be half done, and list will no longer show it. Unless the handler has changed, a retry may give ' +
  'the same early answer. A different request may use the key, so what is already done can happen twice.';

export async function forget(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'KEY', options });
  if (!parsed) return;
  const { yes, 'with-steps': withSteps = false } = parsed.values;
  const wanted = targetOf(parsed.operand, parsed.values);
  const table = await openTable(wanted);
  const view = await look(table, wanted);
  const { key, target, steps } = view;
  say(...linesOf(view, wanted, false), '');

  if (withSteps) refuseIfRunning(view);
  else if (target.state === 'running')
    throw new Failure('Nothing was deleted: the operation is still running. Wait until its lease ends.');
  if (stepsOfKeyIfMissed(view)) return say('There is nothing to forget: the key has no such step.');
  if (!target.item && !(withSteps && steps.some((step) => step.item)))
    return say('There is nothing to forget. Any steps of the key are left; --step reaches them.');
  if (key !== target && key.state === 'running')
    say('The key is running. That attempt may already have the result of this step, and may finish with it.');
  if (key === target && (key.state === 'paused' || key.state === 'abandoned')) say(HALF_DONE);
  if (unreachedStepsOf(target)) say(EARLY_ANSWER);
  if (!yes) await ask(withSteps);

  const isTaken = withSteps
    ? await forgetOne(
        table,
        await forgetSteps(table, view, wanted.names),
        'Its steps were deleted, but no more',
      )
    : await forgetOne(table, target, 'Nothing was deleted');
  say(...endingOf(view, isTaken), stepsNoteOf(view, withSteps));
}

async function ask(withSteps: boolean): Promise<void> {
  if (!process.stdin.isTTY)
    throw new Failure('Nothing was deleted: there is no terminal to ask on. Add --yes.');
  const question = withSteps
    ? 'Forget it and the steps above, and let them all run again?'
    : 'Forget it, and let the operation run again?';
  if (!(await confirm(question))) throw new Failure('Nothing was deleted.');
}

/** Gives true if a new request has already taken its place. `soFar` starts the message of a refusal. */
async function forgetOne(table: Table, { pk, item, state }: Found, soFar: string): Promise<boolean> {
  if (!item) return false;
  const deletion = await deleteIfUnchanged(table, pk, item);
  if (deletion === 'changed')
    throw new Failure(`${soFar}: the key has changed since it was shown. Inspect it again.`);
  await deletePieces(table, item);
  // Only a delete makes room where a live record stood. A claim, though, may just have finished.
  if (deletion === 'replaced' && state !== 'finished') {
    throw new Failure(
      'A reply was lost, and the key has been written since. What it now holds was left: inspect it.',
    );
  }
  return deletion === 'replaced';
}

function endingOf({ key, target }: View, isTaken: boolean): string[] {
  if (isTaken) return ['Forgotten, and a new request has already taken the key.'];
  if (key === target) return ['Forgotten. A warm instance may go on replaying it for up to 60 s.'];
  const lines = ['Forgotten. The step runs when a retry reaches it.'];
  if (target.labels.length > 1)
    lines.push(
      'No retry reaches it through an outer step that is finished or unknown: forget such a step next.',
    );
  if (key.state === 'finished' || key.state === 'unknown')
    lines.push(
      `No retry reaches it while the key is ${key.state}: forget the key last, without --with-steps.`,
    );
  return lines;
}

function stepsNoteOf({ steps, isListIncomplete }: View, withSteps: boolean): string {
  if (!withSteps) return 'Its steps, if it has any, are left, and a finished one does not run again.';
  const unlisted =
    'A finished step that was not listed is left, and does not run again: forget it with --step.';
  if (steps.length === 0) return `No step was listed. ${unlisted}`;
  const done = `Its listed steps (${steps.length}) are forgotten too.`;
  return isListIncomplete ? `${done} The list may be short. ${unlisted}` : done;
}
