// Powertools for AWS Lambda, set up as close to this package's behaviour as it goes.
import { IdempotencyConfig, makeIdempotent } from '@aws-lambda-powertools/idempotency';
import { DynamoDBPersistenceLayer } from '@aws-lambda-powertools/idempotency/dynamodb';
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { type Reply, type Subject, TABLE } from '../workload.ts';

const storeOf = (client: DynamoDBClient | undefined): DynamoDBPersistenceLayer =>
  new DynamoDBPersistenceLayer({
    tableName: TABLE,
    ...(client && { awsSdkV3Client: client }),
    keyAttr: 'pk',
    expiryAttr: 'expiresAt',
  });

export const subject: Subject = (handler, client, { cache }) =>
  makeIdempotent(handler, {
    persistenceStore: storeOf(client),
    config: new IdempotencyConfig({
      // It gives null, and so skips the request, when there is no key.
      eventKeyJmesPath:
        'headers."idempotency-key" && [requestContext.authorizer.lambda.orgId, headers."idempotency-key"]',
      payloadValidationJmesPath: '[requestContext.http.method, rawPath, body]',
      hashFunction: 'sha256',
      expiresAfterSeconds: 86_400,
      useLocalCache: cache,
    }),
  });

/** The match for `once`: the message's id alone decides, so no payload is hashed. */
export function functionSubject(
  work: (record: { messageId: string }, context: object) => Promise<Reply>,
  client: DynamoDBClient,
): typeof work {
  const config = new IdempotencyConfig({ eventKeyJmesPath: 'messageId', expiresAfterSeconds: 86_400 });
  return makeIdempotent(work, { persistenceStore: storeOf(client), config });
}
