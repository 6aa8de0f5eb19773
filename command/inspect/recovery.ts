// The `forget` commands that let an unknown outcome run again.
//
// A retry must be able to reach that step, so each finished or unknown step around it is forgotten too, and the key
// last. None has `--with-steps`, which would repeat the steps that worked.
import { endOf, type Readable } from '../../lambda/idempotency/store/entry.ts';
import type { Table } from '../../lambda/idempotency/store/store.ts';
import { forgetCommandOf, isTypeable } from '../shell.ts';
import type { Target } from '../target.ts';
import { isEnterable, isForgetting, isInside, subjectOf } from './explain-state.ts';
import { type Found, look, type View } from './read-key.ts';

const isUnknown = (found: Found): boolean => found.state === 'unknown';

/** Gives no lines if no outcome in `view` is unknown. */
export async function recoveryOf(table: Table, wanted: Target, view: View): Promise<string[]> {
  const barrier = [...view.outer, view.target, ...view.steps].find(isForgetting);
  if (barrier) return ['', ...finishForgetting(wanted, barrier)];
  const unknown = [view.target, ...view.steps].filter(isUnknown);
  // A step or a key is often unknown only because a step inside it is.
  const innermost = unknown.filter((found) => !unknown.some((other) => isInside(other, found)));
  if (innermost.length === 0) return [];

  const lookAt = (step: string[]): Promise<View> =>
    look(table, { ...wanted, names: { ...wanted.names, step } });
  const lines: string[] = [];
  for (const found of innermost) {
    // The key's list may lack an outer step, so they are read by their labels.
    const { outer } = found === view.target ? view : await lookAt(found.labels);
    lines.push('', ...adviceFor(wanted, found, outer));
  }
  const { steps } = view.target === view.key ? view : await lookAt([]);
  return [...lines, ...cautionsAbout(steps, innermost)];
}

function adviceFor(wanted: Target, unknown: Found, outer: Found[]): string[] {
  const barrier = outer.find(isForgetting);
  if (barrier) return finishForgetting(wanted, barrier);
  const question = `Find out whether ${unknown.labels.length > 0 ? subjectOf(unknown) : 'the operation'} took effect.`;
  const closed = outer.filter((found) => !isEnterable(found)).reverse();
  const blocker = closed.find(({ state }) => state === 'running' || state === 'unreadable');
  if (blocker) return [`${question} Forget nothing while ${subjectOf(blocker)} is ${blocker.state}.`];
  if (!unknown.labels.every(isTypeable))
    return [`${question} No command can forget it alone, because a shell cannot pass its label.`];
  const commands = [unknown, ...closed].map(({ labels }) => `  ${forgetCommandOf(wanted, labels)}`);
  return [
    `${question} If it did, forget nothing. Only if it did not, run:`,
    // Pasted without `&&`, the second line would be read as the answer to the first one's question.
    ...commands.join(' &&\n').split('\n'),
  ];
}

/** Any other `forget` would remove the barrier, and let a retry meet half of the steps. */
function finishForgetting(wanted: Target, { labels }: Found): string[] {
  return [
    'If forget --with-steps was interrupted, finish it with:',
    `  ${forgetCommandOf(wanted, labels, '--with-steps')}`,
  ];
}

function cautionsAbout(listed: Found[], unknown: Found[]): string[] {
  // An operation's steps all end together, so an unknown one gives the time for any that are not listed.
  const stored = [
    ...listed.filter(({ state }) => state === 'finished'),
    ...unknown.filter(({ labels }) => labels.length > 0),
  ];
  const endsAt = Math.min(...stored.map(({ entry }) => endOf(entry as Readable)));
  const deadline =
    stored.length > 0 ? ` before ${new Date(endsAt * 1000).toJSON()}, when its steps expire` : '';
  return [
    '',
    `After forgetting, wait a minute for caches to clear, and send the same request${deadline}. ` +
      'Any effect outside a step is repeated.',
    ...listed
      .filter(({ state }) => state === 'free')
      .map(
        ({ labels }) =>
          `The step ${JSON.stringify(labels)} has expired or was forgotten, so it may run again too.`,
      ),
  ];
}
