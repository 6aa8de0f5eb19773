import type { APIGatewayRequestAuthorizerEventV2 } from 'aws-lambda';
import { orgOfApiKey } from '../api-keys.ts';
import { database } from '../database.ts';
import { API_KEYS_TABLE, nameOf } from '../tables.ts';

type Verdict = { isAuthorized: false } | { isAuthorized: true; context: { orgId: string } };

/** The `orgId` that it returns is where the middleware looks for the org by default. */
export async function handler(event: APIGatewayRequestAuthorizerEventV2): Promise<Verdict> {
  const apiKey = /^Bearer +(\S+)$/i.exec(event.headers?.authorization?.trim() ?? '')?.[1];
  const orgId = apiKey && (await orgOfApiKey(database, nameOf(API_KEYS_TABLE), apiKey));
  return orgId ? { isAuthorized: true, context: { orgId } } : { isAuthorized: false };
}
