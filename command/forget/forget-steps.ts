// The part of `forget --with-steps` that deletes the steps. The key or step around them goes last: until then it
// keeps retries away from them, and the key still has the list that a second run of the command needs.
import type { Readable } from '../../lambda/idempotency/store/entry.ts';
import { encodeLastAttempt, LAST_ATTEMPT } from '../../lambda/idempotency/store/last-attempt.ts';
import type { Table } from '../../lambda/idempotency/store/store.ts';
import { Failure } from '../failure.ts';
import { isEnterable } from '../inspect/explain-state.ts';
import type { Found, View } from '../inspect/read-key.ts';
import type { Target } from '../target.ts';
import { isBarrier, putBarrier } from './barrier.ts';
import { deleteIfUnchanged, deletePieces } from './delete.ts';

const HALFWAY =
  'Only some of the steps may be forgotten. No retry reaches them until you run this command again.';

export function refuseIfRunning({ key, target, steps }: View): void {
  const running = [key, target, ...steps].find(
    ({ state, entry }) => state === 'running' && !isBarrier(entry),
  );
  if (!running) return;
  const subject = running === key ? 'operation' : `step ${JSON.stringify(running.labels)}`;
  throw new Failure(`Nothing was deleted: the ${subject} is still running. Wait until its lease ends.`);
}

/** Gives the target as it then stands, for the caller to delete. */
export async function forgetSteps(table: Table, view: View, names: Target['names']): Promise<Found> {
  const needsBarrier = isEnterable(view.target) && view.steps.some(({ state }) => state !== 'free');
  const target = needsBarrier ? await bar(table, view, names) : view.target;
  for (const { pk, item, labels } of view.steps) {
    if (!item) continue;
    // Only the item that was shown is deleted: any other is the result of a run that nobody asked to repeat.
    const deletion = await deleteIfUnchanged(table, pk, item, HALFWAY);
    if (deletion !== 'deleted')
      throw new Failure(`The step ${JSON.stringify(labels)} has changed since it was shown. ${HALFWAY}`);
    await deletePieces(table, item, HALFWAY);
  }
  return target;
}

async function bar(
  table: Table,
  { key, target, steps, isListIncomplete }: View,
  names: Target['names'],
): Promise<Found> {
  const list =
    key === target
      ? { labels: steps.map(({ labels }) => labels), isIncomplete: isListIncomplete }
      : undefined;
  // If the command stops halfway, `list` must be able to say whose barrier this is.
  const lastAttempt =
    target.item?.[LAST_ATTEMPT]?.S ?? encodeLastAttempt({ ...names, atMs: Date.now() }, key.pk);
  // The steps came from the key's list, so the key could be read.
  const item = await putBarrier(table, target, key.entry as Readable, { steps: list, lastAttempt });
  if (!item)
    throw new Failure('Nothing was deleted: the key has changed since it was shown. Inspect it again.');
  return { ...target, item };
}
