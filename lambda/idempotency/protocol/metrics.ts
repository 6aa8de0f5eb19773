import type { Outcome } from './outcome.ts';

const KIND_METRICS = {
  ran: 'Ran',
  freed: 'Freed',
  unrecorded: 'Unrecorded',
  replayed: 'Replayed',
  refused: 'Refused',
} as const;

const FAULT_METRICS = ['TookOver', 'Unrecorded', 'StoreUnavailable', 'OutcomeUnknown'] as const;
/** These have no alarm, since most pauses end with the next retry. */
const PAUSE_METRICS = ['Paused', 'Resumed'] as const;
const COUNTED_AT_ANY_LEVEL = [...FAULT_METRICS, ...PAUSE_METRICS];

export type FaultMetric = (typeof FAULT_METRICS)[number];
export type MetricName = (typeof KIND_METRICS)[Outcome['kind']] | (typeof COUNTED_AT_ANY_LEVEL)[number];

/**
 * An `onOutcome` that counts outcomes in CloudWatch, by writing Embedded Metric Format lines to the log.
 * The metrics have no dimensions, so their cost does not grow with the number of orgs.
 *
 * @example
 * export const handler = wrap(createRefund, { onOutcome: logMetrics('Shop/Idempotency') });
 */
export function logMetrics(namespace: string): (outcome: Outcome) => void {
  checkNamespace('logMetrics', namespace);
  return (outcome) => {
    const { kind, code, org, name } = outcome;
    const names = metricsOf(outcome);
    const Metrics = names.map((Name) => ({ Name, Unit: 'Count' }));
    const _aws = {
      Timestamp: Date.now(),
      CloudWatchMetrics: [{ Namespace: namespace, Dimensions: [[]], Metrics }],
    };
    const counts = Object.fromEntries(names.map((metric) => [metric, 1]));
    const line = { _aws, ...counts, kind, code, org, name, ...levelOf(names, _aws.Timestamp) };
    // Not console.log, which Lambda wraps in its own format. CloudWatch needs the object at the top level.
    process.stdout.write(`${JSON.stringify(line)}\n`);
  };
}

export function checkNamespace(taker: string, namespace: unknown): void {
  if (typeof namespace !== 'string' || !/^[ -~]{1,255}$/.test(namespace) || namespace.trim() === '') {
    throw new TypeError(`${taker} takes a CloudWatch namespace: 1 to 255 printable ASCII characters.`);
  }
}

function metricsOf({ kind, code, tookOver, stepUnknown, paused, resumed }: Outcome): MetricName[] {
  const names: MetricName[] = [KIND_METRICS[kind]];
  if (tookOver) names.push('TookOver');
  if (code === 'idempotency_store_unavailable') names.push('StoreUnavailable');
  if (code === 'idempotency_outcome_unknown' || stepUnknown) names.push('OutcomeUnknown');
  if (paused) names.push('Paused');
  if (resumed) names.push('Resumed');
  return names;
}

/**
 * Lambda drops a line below the function's log level, and takes one for INFO unless it has both a level and a
 * timestamp. These lines get a level that passes, or a fault's alarm would stay green and a pause would not show.
 */
function levelOf(names: MetricName[], nowMs: number): { level: string; timestamp: string } | undefined {
  if (!COUNTED_AT_ANY_LEVEL.some((metric) => names.includes(metric))) return undefined;
  const least = process.env.AWS_LAMBDA_LOG_LEVEL?.toUpperCase();
  const level = least === 'ERROR' || least === 'FATAL' ? least : 'WARN';
  return { level, timestamp: new Date(nowMs).toISOString() };
}
