import type { Outcome } from './outcome.ts';

const KIND_METRICS = {
  ran: 'Ran',
  freed: 'Freed',
  unrecorded: 'Unrecorded',
  replayed: 'Replayed',
  refused: 'Refused',
} as const;

export type MetricName = (typeof KIND_METRICS)[Outcome['kind']] | 'TookOver' | 'StoreUnavailable';

/**
 * An `onOutcome` that counts outcomes in CloudWatch, by writing Embedded Metric Format lines to the log.
 * The metrics have no dimensions, so their cost does not grow with the number of orgs.
 */
export function logMetrics(namespace: string): (outcome: Outcome) => void {
  if (typeof namespace !== 'string' || !/^[ -~]{1,255}$/.test(namespace) || namespace.trim() === '') {
    throw new TypeError('logMetrics takes a CloudWatch namespace: 1 to 255 printable ASCII characters.');
  }
  return ({ kind, org, code, tookOver }) => {
    const names: MetricName[] = [KIND_METRICS[kind]];
    if (tookOver) names.push('TookOver');
    if (code === 'idempotency_store_unavailable') names.push('StoreUnavailable');
    const Metrics = names.map((Name) => ({ Name, Unit: 'Count' }));
    const _aws = {
      Timestamp: Date.now(),
      CloudWatchMetrics: [{ Namespace: namespace, Dimensions: [[]], Metrics }],
    };
    const counts = Object.fromEntries(names.map((name) => [name, 1]));
    // Not console.log, which Lambda wraps in its own format. CloudWatch needs the object at the top level.
    process.stdout.write(`${JSON.stringify({ _aws, ...counts, kind, code, org })}\n`);
  };
}
