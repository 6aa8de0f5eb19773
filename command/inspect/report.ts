// What stands under a key, as `inspect` and `forget` show it.
import { MOST_LISTED_BYTES, MOST_LISTED_STEPS } from '../../lambda/idempotency/protocol/operation.ts';
import { endOf, type State } from '../../lambda/idempotency/store/entry.ts';
import { decodeLastAttempt, LAST_ATTEMPT } from '../../lambda/idempotency/store/last-attempt.ts';
import type { Target } from '../target.ts';
import { isForgetting, meaningOf } from './explain-state.ts';
import { type Found, readable, type View } from './read-key.ts';
import type { Stored } from './show-result.ts';

/** Only an unfinished item has these, and not one from an earlier release. */
interface AttemptReport {
  lastAttemptAt?: string | undefined;
  requestId?: string | undefined;
}

type StepReport = { labels: string[]; state: State } & Pick<Stored, 'failed' | 'stored'> & AttemptReport;

/** This is what `--json` prints. */
export type Report = Target['names'] &
  Stored &
  AttemptReport & {
    state: State;
    /** `forget --with-steps` has begun, and has not finished. */
    forgetting?: true | undefined;
    leaseEndsAt?: string | undefined;
    expiresAt?: string | undefined;
    steps?: StepReport[] | undefined;
    stepsMayBeShort?: true | undefined;
  };

export const MAY_BE_SHORT =
  'There may be steps that are not listed. An attempt lists its steps only as it ends, so one that is running or ' +
  `has crashed lists none, and the list stops at ${MOST_LISTED_STEPS} steps or ${MOST_LISTED_BYTES} bytes. ` +
  '--step reaches any step.';

/** The report leaves out a response or an error's text unless it is asked for: either may hold a secret. */
export function reportOf(
  { target, steps, isListIncomplete }: View,
  { names }: Target,
  withResponse: boolean,
): Report {
  const { entry, state } = target;
  const { response, failure, ...stored } = target.content;
  // A step's item lasts longer than its operation, but no retry can use that time.
  const step = names.step && readable(entry);
  // The state `running` already says that the attempt has yet to list its steps.
  const hasList = steps.length > 0 || (isListIncomplete && state !== 'running');
  return {
    state,
    ...names,
    forgetting: isForgetting(target) || undefined,
    ...attemptReportOf(target),
    leaseEndsAt: entry?.state === 'running' ? timeOf(entry.leaseEndsAtMs) : undefined,
    expiresAt: entry && timeOf((step ? endOf(step) : entry.expiresAt) * 1000),
    ...stored,
    ...(withResponse && { response, failure }),
    steps: hasList ? steps.map(stepReportOf) : undefined,
    stepsMayBeShort: (hasList && isListIncomplete) || undefined,
  };
}

function attemptReportOf({ state, item }: Found): AttemptReport {
  const attempt = state === 'free' ? undefined : decodeLastAttempt(item?.[LAST_ATTEMPT]?.S);
  return { lastAttemptAt: attempt && timeOf(attempt.atMs), requestId: attempt?.requestId };
}

function stepReportOf(step: Found): StepReport {
  const { labels, state } = step;
  const { failed, stored } = step.content;
  return { labels, state, failed, stored: stored === 'whole' ? undefined : stored, ...attemptReportOf(step) };
}

export function linesOf(view: View, wanted: Target, withResponse: boolean): string[] {
  const report = reportOf(view, wanted, withResponse);
  const { state, stored, bytes, steps = [] } = report;
  const rows: [label: string, text: unknown][] = [
    ['key', JSON.stringify(report.key)],
    ['org', JSON.stringify(report.org)],
    ['name', JSON.stringify(report.name)],
    ['step', JSON.stringify(report.step)],
    ['state', `${nameOf(report)} (${meaningOf(view, wanted.names)})`],
    ['last tried', attemptTextOf(report)],
    ['lease ends', report.leaseEndsAt],
    [state === 'free' ? 'expired' : 'expires', report.expiresAt],
    ['status', report.statusCode],
    ['stored', stored === 'whole' ? `${bytes} bytes` : stored],
    ['response', JSON.stringify(report.response)],
    ['failure', JSON.stringify(report.failure)],
  ];
  const stepTexts = steps.map(stepTextOf);
  if (report.stepsMayBeShort || (state === 'running' && !report.forgetting)) stepTexts.push(MAY_BE_SHORT);
  for (const [index, text] of stepTexts.entries()) rows.push([index === 0 ? 'steps' : '', text]);
  return rows.flatMap(([label, text]) => (text === undefined ? [] : `${label.padEnd(12)}${text}`));
}

function stepTextOf(step: StepReport): string {
  const note = step.stored
    ? `result ${step.stored}`
    : step.lastAttemptAt && `last tried ${attemptTextOf(step)}`;
  return `${JSON.stringify(step.labels)} ${nameOf(step)}${note ? ` (${note})` : ''}`;
}

function attemptTextOf({ lastAttemptAt, requestId }: AttemptReport): string | undefined {
  return requestId === undefined ? lastAttemptAt : `${lastAttemptAt} by request ${JSON.stringify(requestId)}`;
}

function nameOf({ state, failed }: Report | StepReport): string {
  return failed ? 'FAILED' : state;
}

/** Nothing for a time that is not one: a lease that its owner gave up, or a damaged item's expiry. */
function timeOf(ms: number): string | undefined {
  return ms > 0 ? (new Date(ms).toJSON() ?? undefined) : undefined;
}
