export { IdempotencyMonitoring, type IdempotencyMonitoringProps } from './idempotency-monitoring.ts';
export { IdempotencyTable, type IdempotencyTableProps } from './idempotency-table.ts';
