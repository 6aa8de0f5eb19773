import { CreateTableCommand, type DynamoDBClient } from '@aws-sdk/client-dynamodb';

/** Creates a table with string keys, unless it exists. TTL stays off: the middleware never relies on a sweep. */
export async function createTable(
  client: DynamoDBClient,
  tableName: string,
  { partitionKey, sortKey }: { partitionKey: string; sortKey?: string | undefined },
): Promise<void> {
  const keys = sortKey ? [partitionKey, sortKey] : [partitionKey];
  const command = new CreateTableCommand({
    TableName: tableName,
    BillingMode: 'PAY_PER_REQUEST',
    AttributeDefinitions: keys.map((AttributeName) => ({ AttributeName, AttributeType: 'S' })),
    KeySchema: keys.map((AttributeName, index) => ({
      AttributeName,
      KeyType: index === 0 ? 'HASH' : 'RANGE',
    })),
  });
  try {
    await client.send(command);
  } catch (error) {
    if ((error as Error).name !== 'ResourceInUseException') throw error;
  }
}
