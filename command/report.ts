// What stands under a key, as `inspect` and `forget` show it.
import { MOST_LISTED_BYTES, MOST_LISTED_STEPS } from '../lambda/idempotency/protocol/operation.ts';
import { endOf, type State } from '../lambda/idempotency/store/entry.ts';
import { isBarrier } from './barrier.ts';
import { type Found, readable, type View } from './look.ts';
import type { Stored } from './stored.ts';
import type { Target } from './target.ts';

type StepReport = { labels: string[]; state: State } & Pick<Stored, 'failed' | 'stored'>;

/** This is what `--json` prints. */
export type Report = Target['names'] &
  Stored & {
    state: State;
    /** `forget --with-steps` has begun, and has not finished. */
    forgetting?: true | undefined;
    leaseEndsAt?: string | undefined;
    expiresAt?: string | undefined;
    steps?: StepReport[] | undefined;
    stepsMayBeShort?: true | undefined;
  };

const MEANINGS: Record<State, string> = {
  free: 'it has expired, and the next request runs',
  running: 'an attempt holds the key until its lease ends',
  paused: 'an attempt failed after some of its steps, and a retry of the same request goes on from there',
  abandoned: 'an attempt did not finish, and a retry runs it again',
  unknown: 'an atMostOnce attempt may have taken effect, and retries are refused',
  finished: 'it ran, and does not run again',
  unreadable: 'the item is damaged or from a later release, and requests are refused',
};

export const MAY_BE_SHORT =
  'There may be steps that are not listed. An attempt lists its steps only as it ends, so one that is running or ' +
  `has crashed lists none, and the list stops at ${MOST_LISTED_STEPS} steps or ${MOST_LISTED_BYTES} bytes. ` +
  '--step reaches any step.';

/** The report leaves out a response or an error's text unless it is asked for: either may hold a secret. */
export function reportOf(
  { target, steps, mayBeShort }: View,
  { names }: Target,
  withResponse: boolean,
): Report {
  const { entry, state } = target;
  const { response, failure, ...stored } = target.content;
  // A step's item lasts longer than its operation, but no retry can use that time.
  const step = names.step && readable(entry);
  // The state `running` already says that the attempt has yet to list its steps.
  const hasList = steps.length > 0 || (mayBeShort && state !== 'running');
  return {
    state,
    ...names,
    forgetting: (state !== 'free' && isBarrier(entry)) || undefined,
    leaseEndsAt: entry?.state === 'running' ? timeOf(entry.leaseEndsAtMs) : undefined,
    expiresAt: entry && timeOf((step ? endOf(step) : entry.expiresAt) * 1000),
    ...stored,
    ...(withResponse && { response, failure }),
    steps: hasList ? steps.map(stepReportOf) : undefined,
    stepsMayBeShort: (hasList && mayBeShort) || undefined,
  };
}

function stepReportOf({ labels, state, content: { failed, stored } }: Found): StepReport {
  return { labels, state, failed, stored: stored === 'whole' ? undefined : stored };
}

export function linesOf(report: Report): string[] {
  const { state, stored, bytes, steps = [] } = report;
  const rows: [label: string, text: unknown][] = [
    ['key', JSON.stringify(report.key)],
    ['org', JSON.stringify(report.org)],
    ['name', JSON.stringify(report.name)],
    ['step', JSON.stringify(report.step)],
    ['state', `${nameOf(report)} (${meaningOf(report)})`],
    ['lease ends', report.leaseEndsAt],
    [state === 'free' ? 'expired' : 'expires', report.expiresAt],
    ['status', report.statusCode],
    ['stored', stored === 'whole' ? `${bytes} bytes` : stored],
    ['response', JSON.stringify(report.response)],
    ['failure', JSON.stringify(report.failure)],
  ];
  const stepTexts = steps.map(
    (step) =>
      `${JSON.stringify(step.labels)} ${nameOf(step)}${step.stored ? ` (result ${step.stored})` : ''}`,
  );
  if (report.stepsMayBeShort || (state === 'running' && !report.forgetting)) stepTexts.push(MAY_BE_SHORT);
  for (const [index, text] of stepTexts.entries()) rows.push([index === 0 ? 'steps' : '', text]);
  return rows.flatMap(([label, text]) => (text === undefined ? [] : `${label.padEnd(12)}${text}`));
}

function nameOf({ state, failed }: Report | StepReport): string {
  return failed ? 'FAILED' : state;
}

function meaningOf({ state, failed, forgetting, expiresAt, org, step }: Report): string {
  if (failed)
    return 'it threw, and its failure is kept: retries get the same error, and it does not run again';
  if (forgetting) return 'forget --with-steps has not finished, and no retry runs until it has: run it again';
  if (state !== 'free' || expiresAt) return MEANINGS[state];
  const scope = org === undefined ? 'name' : 'org';
  const names = step ? `${scope}, key and step` : `${scope} and key`;
  return `nothing is stored under that ${names}; if you expected something, check them, the table and its schema`;
}

/** Nothing for a time that is not one: a lease that its owner gave up, or a damaged item's expiry. */
function timeOf(ms: number): string | undefined {
  return ms > 0 ? (new Date(ms).toJSON() ?? undefined) : undefined;
}
