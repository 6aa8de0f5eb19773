// The least that any such middleware can do: the bare calls, with no fingerprint, lease or time limit.
import {
  type ConditionalCheckFailedException,
  DynamoDBClient,
  PutItemCommand,
} from '@aws-sdk/client-dynamodb';
import { type Subject, TABLE } from '../workload.ts';

export const subject: Subject =
  (handler, client = new DynamoDBClient({})) =>
  async (event, context) => {
    const key = event.headers['idempotency-key'];
    if (!key) return handler(event, context);
    const item = {
      pk: { S: `acme#${key}` },
      expiresAt: { N: String(Math.ceil(Date.now() / 1000) + 86_400) },
    };
    try {
      await client.send(
        new PutItemCommand({
          TableName: TABLE,
          Item: item,
          ConditionExpression: 'attribute_not_exists(pk)',
          ReturnValuesOnConditionCheckFailure: 'ALL_OLD',
        }),
      );
    } catch (error) {
      const stored = (error as ConditionalCheckFailedException).Item?.response?.S;
      if (!stored) throw error;
      return JSON.parse(stored);
    }
    const response = await handler(event, context);
    await client.send(
      new PutItemCommand({ TableName: TABLE, Item: { ...item, response: { S: JSON.stringify(response) } } }),
    );
    return response;
  };
