import { Duration } from 'aws-cdk-lib';
import {
  Alarm,
  AlarmStatusWidget,
  ComparisonOperator,
  Dashboard,
  GraphWidget,
  Metric,
  TreatMissingData,
} from 'aws-cdk-lib/aws-cloudwatch';
import { Construct } from 'constructs';
import type { MetricName } from '../lambda/idempotency/protocol/metrics.ts';

const ALARMS: [MetricName, description: string][] = [
  [
    'TookOver',
    'A request took over an abandoned claim. Unless its handler uses commit, it may have run twice.',
  ],
  ['Unrecorded', 'A handler ran, but its key was neither recorded nor freed. A retry may run it again.'],
  [
    'StoreUnavailable',
    "Callers got 503s because of the idempotency table. The functions' logs give the cause.",
  ],
];

/** A dashboard and alarms over the metrics that `logMetrics(namespace)` writes. */
export class Monitoring extends Construct {
  constructor(scope: Construct, id: string, { namespace }: { readonly namespace: string }) {
    super(scope, id);
    const metric = (metricName: MetricName): Metric =>
      new Metric({ namespace, metricName, statistic: 'Sum', period: Duration.minutes(1) });

    const alarms = ALARMS.map(
      ([name, alarmDescription]) =>
        new Alarm(this, name, {
          alarmDescription,
          metric: metric(name),
          comparisonOperator: ComparisonOperator.GREATER_THAN_OR_EQUAL_TO_THRESHOLD,
          threshold: 1,
          evaluationPeriods: 1,
          treatMissingData: TreatMissingData.NOT_BREACHING,
        }),
    );

    const graph = (title: string, names: MetricName[]): GraphWidget =>
      new GraphWidget({ title, left: names.map(metric), width: 12 });
    new Dashboard(this, 'Dashboard', {
      widgets: [
        [
          graph('Keyed requests', ['Ran', 'Replayed', 'Refused', 'Freed']),
          graph('Faults', ['TookOver', 'Unrecorded', 'StoreUnavailable']),
        ],
        [new AlarmStatusWidget({ title: 'Alarms', alarms, width: 24 })],
      ],
    });
  }
}
