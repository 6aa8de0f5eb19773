import { DeleteCommand } from '@aws-sdk/lib-dynamodb';
import { addressOf, agentNotFound } from '../agent-items.ts';
import { database } from '../database.ts';
import { type ApiHandler, endpoint } from '../http.ts';

export const handler: ApiHandler = endpoint(async (org, event) => {
  const { Attributes } = await database.send(
    new DeleteCommand({ ...addressOf(org, event), ReturnValues: 'ALL_OLD' }),
  );
  if (!Attributes) throw agentNotFound();
  return { statusCode: 204 };
});
