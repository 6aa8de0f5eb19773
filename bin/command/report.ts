// What stands under a key, as `inspect` and `forget` show it.
import { type FinishedRecord, type State, stateOf } from '../../lambda/idempotency/store/entry.ts';
import type { SdkError } from '../../lambda/idempotency/store/faults.ts';
import { entryOf, type Item } from '../../lambda/idempotency/store/item.ts';
import { unpack } from '../../lambda/idempotency/store/packing.ts';
import { getItem, type Table } from '../../lambda/idempotency/store/store.ts';
import { CALL_MS, failureOf } from './table.ts';
import type { Target } from './target.ts';

interface Stored {
  stored?: 'whole' | 'not kept' | 'damaged';
  statusCode?: number | undefined;
  /** Of the JSON, before it was compressed. */
  bytes?: number;
  /** For a step or a once function, its value. */
  response?: unknown;
}

/** This is what `--json` prints. */
export type Report = Target['names'] &
  Stored & { state: State; leaseEndsAt?: string | undefined; expiresAt?: string | undefined };

const MEANINGS: Record<State, string> = {
  free: 'the next request runs',
  running: 'an attempt holds the key until its lease ends',
  paused: 'an attempt failed after some of its steps, and a retry of the same request goes on from there',
  abandoned: 'an attempt did not finish, and a retry runs it again',
  unknown: 'an atMostOnce attempt may have taken effect, and retries are refused',
  finished: 'it ran, and does not run again',
  unreadable: 'the item is damaged or from a later release, and requests are refused',
};

/** The report leaves the response out unless it is asked for: it may hold a token, or personal data. */
export async function look(
  table: Table,
  { pk, names }: Target,
  withResponse: boolean,
): Promise<{ item: Item | undefined; report: Report }> {
  try {
    const item = await getItem(table, pk, CALL_MS);
    const entry = item && entryOf(item);
    const state = stateOf(entry, Date.now());
    const isValue = names.name !== undefined || names.step !== undefined;
    const { response, ...stored } =
      entry?.state === 'finished' && state === 'finished' ? await storedOf(table, entry, isValue) : {};
    const report: Report = {
      state,
      ...names,
      leaseEndsAt: entry?.state === 'running' ? timeOf(entry.leaseEndsAtMs) : undefined,
      expiresAt: entry && timeOf(entry.expiresAt * 1000),
      ...stored,
      response: withResponse ? response : undefined,
    };
    return { item, report };
  } catch (error) {
    throw await failureOf(table, 'GetItem', error);
  }
}

export function linesOf(report: Report): string[] {
  const { state, stored, bytes } = report;
  const rows = {
    key: JSON.stringify(report.key),
    org: JSON.stringify(report.org),
    name: JSON.stringify(report.name),
    step: JSON.stringify(report.step),
    state: `${state} (${MEANINGS[state]})`,
    'lease ends': report.leaseEndsAt,
    [state === 'free' ? 'expired' : 'expires']: report.expiresAt,
    status: report.statusCode,
    stored: stored === 'whole' ? `${bytes} bytes` : stored,
    response: JSON.stringify(report.response),
  };
  return Object.entries(rows).flatMap(([label, text]) =>
    text === undefined ? [] : `${label.padEnd(12)}${text}`,
  );
}

async function storedOf(table: Table, record: FinishedRecord, isValue: boolean): Promise<Stored> {
  try {
    const json = await unpack(table, record, () => CALL_MS);
    if (json === undefined) return { stored: 'not kept' };
    const parsed = JSON.parse(json);
    const bytes = Buffer.byteLength(json);
    if (isValue) return { stored: 'whole', bytes, response: parsed.value };
    return { stored: 'whole', bytes, statusCode: Number(parsed?.statusCode) || undefined, response: parsed };
  } catch (error) {
    // A failed read says nothing about the record, and an operator may forget one that is called damaged.
    if ((error as SdkError).$metadata || (error as SdkError).name === 'TimeoutError') throw error;
    return { stored: 'damaged' };
  }
}

/** Nothing for a time that is not one: a lease that its owner gave up, or a damaged item's expiry. */
function timeOf(ms: number): string | undefined {
  return ms > 0 ? (new Date(ms).toJSON() ?? undefined) : undefined;
}
