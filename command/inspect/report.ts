// What stands under a key, as `inspect` and `forget` show it.
import { MOST_LISTED_BYTES, MOST_LISTED_STEPS } from '../../lambda/idempotency/protocol/operation.ts';
import { endOf, type Readable, type State } from '../../lambda/idempotency/store/entry.ts';
import { decodeLastAttempt, LAST_ATTEMPT } from '../../lambda/idempotency/store/last-attempt.ts';
import { stepOptionsOf } from '../shell.ts';
import type { Target } from '../target.ts';
import { isForgetting, meaningOf, unreachedStepsOf } from './explain-state.ts';
import { type Found, readable, type View } from './read-key.ts';
import type { Stored } from './show-result.ts';

/** A record has these only if it came early, and an item from an earlier release never has. */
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
    /** Of the keys that an instance needs, to replay the record or to go on with the operation. */
    encryptionKeyIds?: readonly string[] | undefined;
    steps?: StepReport[] | undefined;
    stepsMayBeShort?: true | undefined;
    /** Only if a retry answered early. */
    unreachedSteps?: (readonly string[])[] | undefined;
    /** Only if `--step` names a step that the key does not have: those that it lists. */
    stepsOfKey?: string[][] | undefined;
  };

export const MAY_BE_SHORT =
  'There may be steps that are not listed. An attempt lists its steps only as it ends, so one that is running or ' +
  `has crashed lists none, and the list stops at ${MOST_LISTED_STEPS} steps or ${MOST_LISTED_BYTES} bytes. ` +
  '--step reaches any step.';

/** The report leaves out a response or an error's text unless it is asked for: either may hold a secret. */
export function reportOf(view: View, { names }: Target, withResponse: boolean): Report {
  const { target, steps, isListIncomplete } = view;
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
    encryptionKeyIds: state === 'free' ? undefined : keyIdsOf(readable(entry)),
    ...(withResponse && { response, failure }),
    steps: hasList ? steps.map(stepReportOf) : undefined,
    stepsMayBeShort: (hasList && isListIncomplete) || undefined,
    unreachedSteps: unreachedStepsOf(target),
    stepsOfKey: stepsOfKeyIfMissed(view),
  };
}

/** A step that was forgotten has no item either, but the key still lists it. */
export function stepsOfKeyIfMissed({ key, target }: View): string[][] | undefined {
  if (target.item || key.state === 'free' || key.state === 'unreadable') return undefined;
  const listed = readable(key.entry)?.steps?.labels ?? [];
  const isListed = listed.some((labels) => target.labels.every((label, depth) => label === labels[depth]));
  return isListed ? undefined : listed;
}

function keyIdsOf(entry: Readable | undefined): readonly string[] | undefined {
  if (entry?.state !== 'finished') return entry?.keyIds;
  return entry.response.encoding === 'encrypted' ? [entry.response.keyId] : undefined;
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
  const { state, stored, bytes, steps = [], unreachedSteps = [], stepsOfKey } = report;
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
    ['encryption', report.encryptionKeyIds?.map((id) => `key id ${id}`).join(', ')],
    ['response', JSON.stringify(report.response)],
    ['failure', JSON.stringify(report.failure)],
  ];
  const stepTexts = steps.map(stepTextOf);
  if (report.stepsMayBeShort || (state === 'running' && !report.forgetting)) stepTexts.push(MAY_BE_SHORT);
  const lists = {
    unreached: unreachedSteps.map((labels) => JSON.stringify(labels)),
    steps: stepTexts,
    'the key has': stepsOfKey ? optionTextsOf(stepsOfKey, view.isListIncomplete) : [],
  };
  for (const [label, texts] of Object.entries(lists))
    for (const [index, text] of texts.entries()) rows.push([index === 0 ? label : '', text]);
  return rows.flatMap(([label, text]) => (text === undefined ? [] : `${label.padEnd(12)}${text}`));
}

/** As they are typed, since what was typed may have been a step as `list` prints it. */
function optionTextsOf(listed: string[][], isListIncomplete: boolean): string[] {
  const texts = listed.map((labels) => stepOptionsOf(labels).join(' '));
  if (isListIncomplete)
    return [...texts, 'perhaps steps that are not listed; list names any that is unknown'];
  return texts.length > 0 ? texts : ['no steps'];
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
