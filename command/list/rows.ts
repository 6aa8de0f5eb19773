// The rows of `list`: one for each half-done operation.
import type { State } from '../../lambda/idempotency/store/entry.ts';
import { isRequestPk, stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import type { LastAttempt } from '../../lambda/idempotency/store/last-attempt.ts';
import type { Findings, HalfDone, Summary } from './half-done.ts';

/** This is what `--json` prints. */
export interface Row {
  /** Only for an item from an earlier release. */
  pk?: string | undefined;
  org?: string | undefined;
  name?: string | undefined;
  key?: string | undefined;
  /** The key's. The row of a step from an earlier release has the step's own. */
  state: State;
  unknownSteps: (readonly string[])[];
  /** Only if a retry answered early: the steps that it left out, which may be none. */
  unreachedSteps?: (readonly string[])[] | undefined;
  lastAttemptAt?: string | undefined;
  requestId?: string | undefined;
  /** The org, name or key ends with an ellipsis, and only the log has it whole. */
  cut?: true | undefined;
}

/** Oldest first. A row with no time counts as the oldest. */
export function rowsOf({ operations, namelessSteps }: Findings): Row[] {
  const namelessPks = new Set(namelessSteps.map(({ pk }) => pk));
  return [
    ...operations.map((operation) => rowOf(operation, namelessPks)),
    ...namelessSteps.map(({ pk, state }) => ({ pk, state, unknownSteps: [] }) as Row),
  ].sort((a, b) => compare(a.lastAttemptAt, b.lastAttemptAt) || compare(a.key ?? a.pk, b.key ?? b.pk));
}

const compare = (a = '', b = ''): number => Number(a > b) - Number(a < b);

function rowOf({ key, unknownSteps }: HalfDone, namelessPks: Set<string>): Row {
  // The key's own comes first, since no attempt reaches a step without taking the key.
  const attempts = [
    ...(key?.lastAttempt ? [key.lastAttempt] : []),
    ...unknownSteps.map(({ lastAttempt }) => lastAttempt).sort((a, b) => b.atMs - a.atMs),
  ];
  const [last] = attempts;
  const state = key?.state ?? 'free';
  const { cut, ...names } = namesOf(key?.pk, attempts);

  const labelsByPk = new Map(unknownSteps.map(({ pk, lastAttempt }) => [pk, lastAttempt.step ?? []]));
  // The key's list has labels whole, where a step's own item has them cut or not at all.
  if (key && labelsByPk.size + namelessPks.size > 0) {
    for (const labels of key.steps?.labels ?? []) {
      const pk = labels.reduce(stepPkOf, key.pk);
      if (labelsByPk.has(pk) || namelessPks.has(pk)) labelsByPk.set(pk, labels);
    }
  }
  return {
    pk: key && isFromEarlierRelease(key) ? key.pk : undefined,
    ...names,
    state,
    unknownSteps: [...labelsByPk.values()].sort((a, b) => compare(a.join('\0'), b.join('\0'))),
    unreachedSteps: key?.steps?.unreached,
    lastAttemptAt: last && new Date(last.atMs).toISOString(),
    requestId: last?.requestId,
    cut,
  };
}

function isFromEarlierRelease({ state, lastAttempt }: Summary): boolean {
  return !lastAttempt && state !== 'finished' && state !== 'free';
}

function namesOf(pk: string | undefined, attempts: LastAttempt[]): Pick<Row, 'org' | 'name' | 'key' | 'cut'> {
  // A request's `pk` has its org and key whole, whichever release wrote it.
  if (pk && isRequestPk(pk)) {
    const end = pk.indexOf('#');
    return { org: pk.slice(0, end).replaceAll('%23', '#').replaceAll('%25', '%'), key: pk.slice(end + 1) };
  }
  const best = attempts.find(({ rootDigest }) => !rootDigest) ?? attempts[0];
  return { org: best?.org, name: best?.name, key: best?.key, cut: best?.rootDigest ? true : undefined };
}

/** Each text is quoted, so that no key can pass for another field. */
export function lineOf(row: Row): string {
  const { pk, org, name, key, state, unknownSteps, unreachedSteps, lastAttemptAt, requestId, cut } = row;
  const fields = Object.entries({ pk, org, name, key, request: requestId });
  return [
    (lastAttemptAt ?? '(earlier release)').padEnd('2000-01-01T00:00:00.000Z'.length),
    state.padEnd('abandoned'.length),
    ...fields.flatMap(([label, text]) => (text === undefined ? [] : `${label} ${JSON.stringify(text)}`)),
    ...unknownSteps.map((labels) => `unknown step ${JSON.stringify(labels)}`),
    ...(unreachedSteps ? ['answered early'] : []),
    ...(unreachedSteps ?? []).map((labels) => `unreached step ${JSON.stringify(labels)}`),
    ...(cut ? ['(cut: the log has the whole key)'] : []),
  ].join('  ');
}
