import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { type IdempotencyOptions, logMetrics } from '../wrap.ts';

/** The SDK would wait for ever by default. These limits let it retry while the function still has time. */
const requestHandler = { connectionTimeout: 1000, requestTimeout: 2500, throwOnRequestTimeout: true };

export const database: DynamoDBDocumentClient = DynamoDBDocumentClient.from(
  new DynamoDBClient({ requestHandler }),
);

/** The middleware shares the handlers' client, and with it their open connection. */
export function idempotencyOptions(): IdempotencyOptions {
  const namespace = process.env.METRICS_NAMESPACE;
  return { client: database, onOutcome: namespace ? logMetrics(namespace) : undefined };
}
