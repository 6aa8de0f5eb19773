// The sample's POST and PATCH are safe to retry. Copy this file to check a handler of your own.
import { randomUUID } from 'node:crypto';
import {
  DynamoDBDocumentClient,
  GetCommand,
  PutCommand,
  QueryCommand,
  UpdateCommand,
} from '@aws-sdk/lib-dynamodb';
import { expect, test } from '@jest/globals';
import { newAgentId } from '../../lambda/api/agent.ts';
import { handler as createAgent } from '../../lambda/api/handlers/create-agent.ts';
import { handler as updateAgent } from '../../lambda/api/handlers/update-agent.ts';
import { AGENTS_TABLE } from '../../lambda/api/tables.ts';
import { createTable } from '../../local/create-table.ts';
import { crashTest } from '../../testing/index.ts';
import { AGENT } from '../support/api.ts';
import { event } from '../support/events.ts';
import { newClient } from '../support/harness.ts';

// Jest's global setup has called startDynamoDB, so the handlers' own client goes to a local database.
const TableName = `${randomUUID()}-agents`;
process.env[AGENTS_TABLE.variable] = TableName;
await createTable(newClient(), TableName, AGENTS_TABLE);
const database = DynamoDBDocumentClient.from(newClient());
const headers = { 'Content-Type': 'application/json' };

test('POST makes one agent, whenever it crashes', async () => {
  const post = (key) =>
    event(key, { org: 'acme', path: '/api/v1/agents', headers, body: JSON.stringify(AGENT) });
  const query = {
    TableName,
    KeyConditionExpression: 'org = :org',
    ExpressionAttributeValues: { ':org': 'acme' },
  };
  const agents = async () =>
    (await database.send(new QueryCommand({ ...query, ConsistentRead: true }))).Count;

  const result = await crashTest({
    invoke: (key, context) => createAgent(post(key), context),
    effects: { agents },
  });
  expect(result).toEqual({ trials: 8, unknown: 0 });
});

// Setting a name twice looks like setting it once, unless someone else changes it in between. So before each
// attempt a colleague changes it back, and counts how often they had to.
test("PATCH never overwrites a colleague's later change, whenever it crashes", async () => {
  const Key = { org: 'globex', id: newAgentId() };
  await database.send(new PutCommand({ TableName, Item: { ...Key, ...AGENT, renames: 0 } }));
  const patch = (key) =>
    event(key, {
      org: Key.org,
      method: 'PATCH',
      path: `/api/v1/agents/${Key.id}`,
      pathParameters: { id: Key.id },
      headers,
      body: JSON.stringify({ name: 'Renamed' }),
    });

  async function changeItBack() {
    const update = new UpdateCommand({
      TableName,
      Key,
      ConditionExpression: '#name = :renamed',
      UpdateExpression: 'SET #name = :old ADD renames :one',
      ExpressionAttributeNames: { '#name': 'name' },
      ExpressionAttributeValues: { ':renamed': 'Renamed', ':old': AGENT.name, ':one': 1 },
    });
    await database.send(update).catch((error) => {
      if (error.name !== 'ConditionalCheckFailedException') throw error;
    });
  }
  async function renames() {
    await changeItBack();
    return (await database.send(new GetCommand({ TableName, Key, ConsistentRead: true }))).Item.renames;
  }

  const result = await crashTest({
    invoke: (key, context) => changeItBack().then(() => updateAgent(patch(key), context)),
    effects: { renames },
  });
  expect(result).toEqual({ trials: 8, unknown: 0 });
});
