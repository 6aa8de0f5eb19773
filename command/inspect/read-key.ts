// Reads a key or one of its steps, and the steps inside it. They are found from the key's list, with no scan.
import {
  type Entry,
  endOf,
  type Readable,
  type State,
  stateOf,
} from '../../lambda/idempotency/store/entry.ts';
import { entryOf, type Item } from '../../lambda/idempotency/store/item.ts';
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { getItem, type Table } from '../../lambda/idempotency/store/store.ts';
import { isBarrier } from '../forget/barrier.ts';
import { CALL_MS, failureOf } from '../table.ts';
import type { Target } from '../target.ts';
import { type Stored, storedOf } from './show-result.ts';

/** A key or a step, as it was when it was read. */
export interface Found {
  pk: string;
  /** Empty for the key itself. */
  labels: string[];
  item: Item | undefined;
  entry: Entry | undefined;
  state: State;
  content: Stored;
}

export interface View {
  key: Found;
  /** What a retry passes on its way to the target: the key, and then each outer step. Empty for the key itself. */
  outer: Found[];
  /** The step that `--step` names, or else the key. */
  target: Found;
  /** The listed steps inside the target. */
  steps: Found[];
  /** The target may have steps that are not listed. */
  isListIncomplete: boolean;
}

export async function look(table: Table, { keyPk, names: { step: path = [] } }: Target): Promise<View> {
  async function find(labels: string[], key?: Found): Promise<Found> {
    const pk = labels.reduce(stepPkOf, keyPk);
    const item = await getItem(table, pk, CALL_MS);
    const entry = item && entryOf(item);
    const state = key ? stateOfStep(entry, key) : stateOf(entry, Date.now());
    const hasContent = entry?.state === 'finished' && state === 'finished' && labels.length >= path.length;
    return { pk, labels, item, entry, state, content: hasContent ? await storedOf(table, entry) : {} };
  }

  try {
    const key = await find([]);
    const outer = path.length > 0 ? [key] : [];
    for (let depth = 1; depth < path.length; depth++) outer.push(await find(path.slice(0, depth), key));
    const target = path.length > 0 ? await find(path, key) : key;
    const inside = (readable(key.entry)?.steps?.labels ?? []).filter(
      (labels) => labels.length > path.length && path.every((label, depth) => label === labels[depth]),
    );
    const steps: Found[] = [];
    // One at a time, since each may hold megabytes. Only a step's value is dropped; a failure must still show.
    for (const labels of inside) {
      const step = await find(labels, key);
      steps.push({ ...step, content: { stored: step.content.stored, failed: step.content.failed } });
    }
    return { key, outer, target, steps, isListIncomplete: isListIncomplete(key) };
  } catch (error) {
    throw await failureOf(table, 'GetItem', error);
  }
}

export const readable = (entry: Entry | undefined): Readable | undefined =>
  entry?.state === 'unreadable' ? undefined : entry;

/** A step's item outlasts its operation by an hour, but only for an attempt that began before the end. */
function stateOfStep(entry: Entry | undefined, key: Found): State {
  const nowMs = Date.now();
  const state = stateOf(entry, nowMs);
  const step = readable(entry);
  if (!step || state === 'running' || endOf(step) * 1000 > nowMs) return state;
  const isInUse = key.state === 'running' && endOf(step) >= endOf(key.entry as Readable);
  return isInUse ? state : 'free';
}

/** An attempt lists its steps only as it ends. An owner that has ended leaves no lease on its claim. */
function isListIncomplete({ entry, state }: Found): boolean {
  if (state === 'free') return false;
  const neverEnded = entry?.state === 'running' && entry.leaseEndsAtMs > 0 && !isBarrier(entry);
  return neverEnded || Boolean(readable(entry)?.steps?.isIncomplete);
}
