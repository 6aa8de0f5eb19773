// Powertools for AWS Lambda, set up as close to this package's behaviour as it goes.
import { IdempotencyConfig, makeIdempotent } from '@aws-lambda-powertools/idempotency';
import { DynamoDBPersistenceLayer } from '@aws-lambda-powertools/idempotency/dynamodb';
import { type Subject, TABLE } from '../workload.ts';

export const subject: Subject = (handler, client, { cache }) =>
  makeIdempotent(handler, {
    persistenceStore: new DynamoDBPersistenceLayer({
      tableName: TABLE,
      awsSdkV3Client: client,
      keyAttr: 'pk',
      expiryAttr: 'expiresAt',
    }),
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
