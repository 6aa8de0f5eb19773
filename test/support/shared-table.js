// Gives one test file a PK/SK/ttl table that holds a user's items, and checks afterwards that they are as they were.
import { randomUUID } from 'node:crypto';
import { DeleteTableCommand, PutItemCommand, paginateScan } from '@aws-sdk/client-dynamodb';
import { afterAll, expect } from '@jest/globals';
import { startDynamoDB } from '../../local/index.ts';
import { SCHEMA } from './layout.js';

const { client, tableName, stop } = await startDynamoDB({
  endpoint: process.env.AWS_ENDPOINT_URL_DYNAMODB,
  tableName: `app-${randomUUID()}`,
  tableSchema: SCHEMA,
});
const TableName = tableName;

// The first two stand where keys that the tests use would be, if the prefix were left off.
const OTHERS = [
  { PK: { S: 'acme#pinned-step' }, SK: { S: 'idempotency' }, ttl: { N: '1' } },
  { PK: { S: 'a%23b%25#format-1-json' }, SK: { S: 'idempotency' }, ownerToken: { S: 'first' } },
  { PK: { S: 'USER#1' }, SK: { S: 'PROFILE' }, name: { S: 'Ada' } },
];
for (const Item of OTHERS) await client.send(new PutItemCommand({ TableName, Item }));

afterAll(async () => {
  const scan = {
    TableName,
    ConsistentRead: true,
    FilterExpression:
      'NOT begins_with(PK, :prefix) OR SK <> :sortKey OR attribute_exists(pk) OR attribute_exists(expiresAt)',
    ExpressionAttributeValues: { ':prefix': { S: 'idempotency#' }, ':sortKey': { S: 'idempotency' } },
  };
  const notOurs = [];
  for await (const { Items } of paginateScan({ client }, scan)) notOurs.push(...Items);
  await client.send(new DeleteTableCommand({ TableName }));
  await stop();
  expect(notOurs).toHaveLength(OTHERS.length);
  expect(notOurs).toEqual(expect.arrayContaining(OTHERS));
});
