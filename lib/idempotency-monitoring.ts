import { Duration } from 'aws-cdk-lib';
import {
  Alarm,
  AlarmStatusWidget,
  ComparisonOperator,
  Dashboard,
  GraphWidget,
  type IAlarmAction,
  Metric,
  TreatMissingData,
} from 'aws-cdk-lib/aws-cloudwatch';
import { Construct } from 'constructs';
import { checkNamespace, type FaultMetric, type MetricName } from '../lambda/idempotency/protocol/metrics.ts';

/**
 * The props of `IdempotencyMonitoring`.
 *
 * @example
 * const props: IdempotencyMonitoringProps = { namespace: 'Shop/Idempotency', alarmActions: [new SnsAction(pager)] };
 */
export interface IdempotencyMonitoringProps {
  /** The namespace that the functions give to `logMetrics`. */
  readonly namespace: string;
  /**
   * What every alarm does when it fires. A `LambdaAction` needs `useUniquePermissionId`.
   * @default - the alarms notify nobody
   */
  readonly alarmActions?: readonly IAlarmAction[];
}

const INSPECT =
  'Search the function\'s log for "middy-idempotency-key" to find the key, and run ' +
  '`npx middy-idempotency-key inspect KEY --org ORG`, or `--name NAME` in place of `--org` for a once function.';

const LIST = '`npx middy-idempotency-key list --table TABLE` shows every operation that is still half done.';

/** A name here is also a construct id, and so part of a logical ID. */
const DESCRIPTIONS: Record<FaultMetric, string> = {
  TookOver:
    'A request took over an abandoned claim, so an effect outside commit may have happened twice. ' +
    `${INSPECT} Look for the duplicate and undo it, then find out why the first attempt died.`,
  Unrecorded:
    'A handler ran, but its key was neither recorded nor freed, so a retry may run it again. ' +
    `${INSPECT} Fix the logged cause, and if a retry has run, look for a duplicate. ${LIST}`,
  StoreUnavailable:
    'Calls were refused because the idempotency table could not be used. ' +
    'Search the function\'s log for "middy-idempotency-key", and fix the cause that it gives: ' +
    'a missing table or permission, throttling, or an unreadable item.',
  OutcomeUnknown:
    'An atMostOnce operation may or may not have taken effect, and its retries are refused. ' +
    `${LIST} ${INSPECT} Find out whether it took effect. Only if it did not, run the forget commands that inspect prints.`,
};

/** A metric comes from a log line, and Lambda may deliver that after its minute has been evaluated. */
const LOOK_BACK_MINUTES = 5;

/**
 * A dashboard, and an alarm for each fault, over the metrics that `logMetrics(namespace)` writes.
 *
 * @example
 * new IdempotencyMonitoring(stack, 'Monitoring', { namespace: 'Shop/Idempotency' });
 */
export class IdempotencyMonitoring extends Construct {
  constructor(scope: Construct, id: string, props: IdempotencyMonitoringProps) {
    super(scope, id);
    checkNamespace('IdempotencyMonitoring', props?.namespace);
    const { namespace, alarmActions = [] } = props;
    const metric = (metricName: MetricName): Metric =>
      new Metric({ namespace, metricName, statistic: 'Sum', period: Duration.minutes(1) });

    // Nothing here is given a name: the ones that CloudFormation generates cannot clash.
    const faults = Object.keys(DESCRIPTIONS) as FaultMetric[];
    const alarms = faults.map(
      (name) =>
        new Alarm(this, name, {
          alarmDescription: DESCRIPTIONS[name],
          metric: metric(name),
          comparisonOperator: ComparisonOperator.GREATER_THAN_OR_EQUAL_TO_THRESHOLD,
          threshold: 1,
          datapointsToAlarm: 1,
          evaluationPeriods: LOOK_BACK_MINUTES,
          treatMissingData: TreatMissingData.NOT_BREACHING,
        }),
    );
    for (const action of alarmActions) for (const alarm of alarms) alarm.addAlarmAction(action);

    const graph = (title: string, names: MetricName[]): GraphWidget =>
      new GraphWidget({ title, left: names.map(metric), width: 12 });
    new Dashboard(this, 'Dashboard', {
      widgets: [
        [graph('Keyed requests', ['Ran', 'Replayed', 'Refused', 'Freed']), graph('Faults', faults)],
        [
          graph('Half-done operations', ['Paused', 'Resumed']),
          new AlarmStatusWidget({ title: 'Alarms', alarms, width: 12, height: 6 }),
        ],
      ],
    });
  }
}
