// Finds the operations that `list` shows, and joins each unknown step to its key. Only these are kept in memory.
import { endOf, type State, type StepList, stateOf } from '../../lambda/idempotency/store/entry.ts';
import { entryOf, FORMAT_VERSION, type Item } from '../../lambda/idempotency/store/item.ts';
import { digestOf, oncePkOf, pkOf } from '../../lambda/idempotency/store/keys.ts';
import {
  decodeLastAttempt,
  LAST_ATTEMPT,
  type LastAttempt,
} from '../../lambda/idempotency/store/last-attempt.ts';
import { PK_PREFIX } from '../../lambda/idempotency/store/schema.ts';
import type { Table } from '../../lambda/idempotency/store/store.ts';
import { readable } from '../inspect/read-key.ts';
import { checkKeys, getState, type OnPage, scanPks, scanUnfinished } from './scan.ts';

/** What `list` keeps of a key's or a step's item. */
export interface Summary {
  pk: string;
  /** As it was when the item was read: a long scan must not turn a claim that has since finished into a crash. */
  state: State;
  /** Absent on a record that did not come early, and on an item from an earlier release. */
  lastAttempt: LastAttempt | undefined;
  steps: StepList | undefined;
}

export interface HalfDone {
  /** Absent if the key's item is gone, and its steps do not have its whole name. */
  key: Summary | undefined;
  unknownSteps: NamedStep[];
}

export interface Findings {
  operations: HalfDone[];
  /** Unknown steps from an earlier release, which do not say whose they are. */
  namelessSteps: Summary[];
  /** Unfinished items that could not be read. */
  unreadableCount: number;
}

type NamedStep = Summary & { lastAttempt: LastAttempt };

const LISTED_STATES: State[] = ['paused', 'abandoned', 'unknown'];
const READS_AT_ONCE = 16;

/** An item that is not wanted is dropped as it is read, so that a narrow search takes little memory. */
export async function findHalfDone(
  table: Table,
  isWanted: (attempt: LastAttempt) => boolean,
  onPage: OnPage,
): Promise<Findings> {
  await checkKeys(table);
  // By the digest of the key's `pk`, which is all that a step has if its names were cut.
  const operations = new Map<string, HalfDone>();
  const operationAt = (digest: string): HalfDone => {
    const operation = operations.get(digest) ?? { key: undefined, unknownSteps: [] };
    operations.set(digest, operation);
    return operation;
  };
  const namelessSteps: Summary[] = [];
  let unreadableCount = 0;

  for await (const item of scanUnfinished(table, onPage)) {
    const found = summaryOf(item);
    const { pk, state, lastAttempt } = found;
    if (state === 'unreadable' || (!table.schema && wasWrittenWithSchema(found))) unreadableCount++;
    else if (lastAttempt && !isWanted(lastAttempt)) continue;
    else if (!isStepPk(pk)) {
      if (LISTED_STATES.includes(state) || found.steps?.unreached) operationAt(digestOf([pk])).key = found;
    } else if (state === 'unknown') {
      if (!lastAttempt) namelessSteps.push(found);
      else {
        const digest = lastAttempt.rootDigest ?? digestOf([keyPkOf(lastAttempt)]);
        operationAt(digest).unknownSteps.push({ ...found, lastAttempt });
      }
    }
  }

  await readKeys(table, await locateKeys(table, operations, onPage));
  return { operations: [...operations.values()], namelessSteps, unreadableCount };
}

const isStepPk = (pk: string): boolean => /^step:[^#]*$/.test(pk);

function keyPkOf({ org, name = '', key }: LastAttempt): string {
  return org === undefined ? oncePkOf(name, key) : pkOf(org, key);
}

/** A shared table may have the usual key names. Read with no schema, its prefix would pass for an org. */
function wasWrittenWithSchema({ pk, lastAttempt }: Summary): boolean {
  return pk.startsWith(PK_PREFIX) && !!lastAttempt && !lastAttempt.rootDigest && pk !== keyPkOf(lastAttempt);
}

/** Neither a response nor the ids of encryption keys are read, so an item is taken for one that has neither. */
function withoutContent(item: Item): Item {
  return {
    ...item,
    ...(item.recordId && { pieces: { N: '0' } }),
    ...(item.formatVersion?.N === '3' && { formatVersion: FORMAT_VERSION }),
  };
}

function summaryOf(item: Item): Summary {
  const pk = item.pk?.S ?? '';
  const entry = entryOf(withoutContent(item));
  const known = readable(entry);
  const nowMs = Date.now();
  // A step's item outlasts its operation.
  const hasEnded = known && isStepPk(pk) && endOf(known) * 1000 <= nowMs;
  const state = hasEnded ? 'free' : stateOf(entry, nowMs);
  const lastAttempt = state === 'free' ? undefined : decodeLastAttempt(item[LAST_ATTEMPT]?.S);
  // An expired record's mark counts for nothing, but its labels may still name a step.
  const steps = state === 'free' && known?.steps ? { ...known.steps, unreached: undefined } : known?.steps;
  return { pk, state, lastAttempt, steps };
}

/** Gives the `pk` of each key that the scan passed over, because it is finished, running, gone or not wanted. */
async function locateKeys(
  table: Table,
  operations: Map<string, HalfDone>,
  onPage: OnPage,
): Promise<Map<HalfDone, string>> {
  const pks = new Map<HalfDone, string>();
  const cut = new Map<string, HalfDone>();
  for (const [digest, operation] of operations) {
    if (operation.key) continue;
    const whole = operation.unknownSteps.find(({ lastAttempt }) => !lastAttempt.rootDigest);
    if (whole) pks.set(operation, keyPkOf(whole.lastAttempt));
    else cut.set(digest, operation);
  }
  if (cut.size === 0) return pks;
  // Such a step is rare. Remembering every key in the first scan, just in case, would take memory without limit.
  for await (const item of scanPks(table, onPage)) {
    const pk = item.pk?.S ?? '';
    const digest = digestOf([pk]);
    const operation = cut.get(digest);
    if (operation) pks.set(operation, pk);
    if (cut.delete(digest) && cut.size === 0) break;
  }
  return pks;
}

async function readKeys(table: Table, pks: Map<HalfDone, string>): Promise<void> {
  const queue = pks.entries();
  const work = async (): Promise<void> => {
    for (const [operation, pk] of queue) {
      const item = await getState(table, pk);
      operation.key = item
        ? summaryOf(item)
        : { pk, state: 'free', lastAttempt: undefined, steps: undefined };
    }
  };
  await Promise.all(Array.from({ length: READS_AT_ONCE }, work));
}
