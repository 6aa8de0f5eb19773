import { createHash, randomBytes } from 'node:crypto';
import { type DynamoDBDocumentClient, GetCommand, PutCommand } from '@aws-sdk/lib-dynamodb';

export function newApiKey(): string {
  return `ak_${randomBytes(32).toString('base64url')}`;
}

/** A key has 256 random bits, so a fast hash without salt cannot be searched. */
export function hashApiKey(apiKey: string): string {
  return createHash('sha256').update(apiKey).digest('hex');
}

export async function saveApiKey(
  client: DynamoDBDocumentClient,
  tableName: string,
  apiKey: string,
  orgId: string,
): Promise<void> {
  const Item = { keyHash: hashApiKey(apiKey), orgId, createdAt: new Date().toISOString() };
  await client.send(new PutCommand({ TableName: tableName, Item }));
}

export async function orgOfApiKey(
  client: DynamoDBDocumentClient,
  tableName: string,
  apiKey: string,
): Promise<string | undefined> {
  // Consistent, because the gateway would cache the denial of a key that was minted a moment ago.
  const input = { TableName: tableName, Key: { keyHash: hashApiKey(apiKey) }, ConsistentRead: true };
  return (await client.send(new GetCommand(input))).Item?.orgId;
}
