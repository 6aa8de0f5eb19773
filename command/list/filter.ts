// What `--org`, `--name`, `--older-than` and `--newer-than` leave of the list.
import type { LastAttempt } from '../../lambda/idempotency/store/last-attempt.ts';
import { UsageError } from '../failure.ts';
import type { Row } from './rows.ts';

export interface Filter {
  org: string | undefined;
  name: string | undefined;
  earliestMs: number;
  latestMs: number;
}

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

type Given = Partial<Record<'org' | 'name' | 'older-than' | 'newer-than', string | undefined>>;

export function filterOf(given: Given): Filter {
  const { org, name } = given;
  if (org === '' || name === '') throw new UsageError(`--${org === '' ? 'org' : 'name'} was empty.`);
  if (org && name)
    throw new UsageError('Give --org, for requests, or --name, for a once function, but not both.');
  const leastAgeMs = ageMsOf(given, 'older-than') ?? -Infinity;
  const mostAgeMs = ageMsOf(given, 'newer-than') ?? Infinity;
  if (mostAgeMs <= leastAgeMs)
    throw new UsageError('No row can match: give --newer-than a greater age than --older-than.');
  const nowMs = Date.now();
  return { org, name, earliestMs: nowMs - mostAgeMs, latestMs: nowMs - leastAgeMs };
}

function ageMsOf(given: Given, option: 'older-than' | 'newer-than'): number | undefined {
  const text = given[option];
  if (text === undefined) return undefined;
  const [, count, unit] = /^(\d+(?:\.\d+)?)([smhd])$/.exec(text) ?? [];
  if (!unit) throw new UsageError(`--${option} takes a number and s, m, h or d, such as 15m.`);
  return Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS];
}

/** A row with no time counts as the oldest. */
export function passes(filter: Filter, row: Row): boolean {
  return (
    hasOwner(filter, row) && hasTime(filter, row.lastAttemptAt ? Date.parse(row.lastAttemptAt) : -Infinity)
  );
}

/** Whether one item may be part of a row that passes. A row's time need not be that of each of its steps. */
export function mayPass(filter: Filter, { org, name, rootDigest, step, atMs }: LastAttempt): boolean {
  const cut = rootDigest ? true : undefined;
  return hasOwner(filter, { org, name, cut }) && (step !== undefined || hasTime(filter, atMs));
}

const hasTime = ({ earliestMs, latestMs }: Filter, atMs: number): boolean =>
  earliestMs <= atMs && atMs <= latestMs;

/** A text that was cut matches all that it may have been. */
function hasOwner(filter: Filter, owner: Pick<Row, 'org' | 'name' | 'cut'>): boolean {
  return (['org', 'name'] as const).every((field) => {
    const [wanted, text] = [filter[field], owner[field]];
    if (wanted === undefined || text === wanted) return true;
    // A cut through a surrogate pair leaves U+FFFD before the ellipsis.
    return !!owner.cut && !!text?.endsWith('…') && wanted.startsWith(text.replace(/\ufffd?…$/, ''));
  });
}
