import { QueryCommand } from '@aws-sdk/lib-dynamodb';
import { isAgentId } from '../agent.ts';
import { agentOf } from '../agent-items.ts';
import { database } from '../database.ts';
import { ApiError, type ApiHandler, endpoint, json } from '../http.ts';
import { AGENTS_TABLE, nameOf } from '../tables.ts';

const MAX_LIMIT = 100;

export const handler: ApiHandler = endpoint(async (org, event) => {
  const { cursor, limit: limitText } = event.queryStringParameters ?? {};
  const limit = Number(limitText || MAX_LIMIT);
  if (!Number.isInteger(limit) || limit < 1 || limit > MAX_LIMIT) {
    throw new ApiError(400, 'invalid_limit', `"limit" must be a whole number from 1 to ${MAX_LIMIT}.`);
  }
  if (cursor && !isAgentId(cursor)) {
    throw new ApiError(400, 'invalid_cursor', '"cursor" must be the next_cursor of the previous page.');
  }
  const { Items = [], LastEvaluatedKey } = await database.send(
    new QueryCommand({
      TableName: nameOf(AGENTS_TABLE),
      KeyConditionExpression: 'org = :org',
      ExpressionAttributeValues: { ':org': org },
      // A cursor holds only a position. The org always comes from the authorizer.
      ExclusiveStartKey: cursor ? { org, id: cursor } : undefined,
      // One extra, to tell whether another page follows.
      Limit: limit + 1,
      ConsistentRead: true,
    }),
  );
  const data = Items.slice(0, limit).map(agentOf);
  const hasMore = Items.length > limit || LastEvaluatedKey !== undefined;
  return json(200, { data, next_cursor: hasMore ? data.at(-1)?.id : null });
});
