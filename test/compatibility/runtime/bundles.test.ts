// The bundles that `cdk deploy` would upload. Each call gets a new instance, which is killed as it answers.
import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { CreateTableCommand } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { newApiKey, saveApiKey } from '../../../lambda/api/api-keys.ts';
import { AGENT } from '../../support/api.ts';
import { event } from '../../support/events.ts';
import { client, newClient, replayOf } from '../../support/harness.ts';
import { synthesize } from '../../support/template.ts';
import { invoke } from './lambda.ts';

const prefix = `${randomUUID()}.`;
let stack;
beforeAll(async () => {
  stack = await synthesize();
  for (const { id, KeySchema, AttributeDefinitions, BillingMode } of stack.ofType('DynamoDB::Table')) {
    const TableName = prefix + id;
    await client.send(new CreateTableCommand({ TableName, KeySchema, AttributeDefinitions, BillingMode }));
  }
});
afterAll(() => rmSync(stack.folder, { recursive: true }));

const named = (type, name) => stack.ofType(type).find(({ id }) => id.startsWith(name));
const called = new Set();

async function call(name, request) {
  const { id, Code, Handler, Environment } = named('Lambda::Function', name);
  called.add(id);
  const root = join(stack.folder, `asset.${Code.S3Key.replace('.zip', '')}`);
  const env = { IDEMPOTENCY_TABLE_NAME: undefined };
  for (const [variable, value] of Object.entries(Environment.Variables)) {
    env[variable] = value.Ref ? prefix + value.Ref : value;
  }
  const { response, output } = await invoke(4, Handler, request, { root, env });
  if (!response) throw new Error(output);
  return response;
}

test('under aws-lambda-ric 4, every function of the stack serves, and every retry replays', async () => {
  const apiKey = newApiKey();
  const apiKeys = prefix + named('DynamoDB::Table', 'ApiKeys').id;
  await saveApiKey(DynamoDBDocumentClient.from(newClient()), apiKeys, apiKey, 'initech');
  const verdict = await call('Authorizer', { headers: { authorization: `Bearer ${apiKey}` } });
  expect(verdict).toEqual({ isAuthorized: true, context: { orgId: 'initech' } });

  const request = (method, id, body, key) =>
    event(key, {
      org: verdict.context.orgId,
      method,
      path: id ? `/api/v1/agents/${id}` : '/api/v1/agents',
      pathParameters: { id },
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify(body),
    });
  async function write(name, ...parts) {
    const first = await call(name, request(...parts));
    expect(await call(name, request(...parts))).toEqual(replayOf(first));
    return [first.statusCode, JSON.parse(first.body)];
  }

  const [status, agent] = await write('CreateAgent', 'POST', undefined, AGENT, 'create');
  expect([status, agent]).toMatchObject([201, AGENT]);
  const renamed = { ...agent, name: 'Renamed' };
  expect(await write('UpdateAgent', 'PATCH', agent.id, { name: 'Renamed' }, 'rename')).toEqual([
    200,
    renamed,
  ]);
  // This answer has no commit, so its record is written after the handler has returned.
  expect((await write('CreateAgent', 'POST', undefined, {}, 'invalid'))[0]).toBe(400);

  expect(JSON.parse((await call('ListAgents', request('GET'))).body).data).toEqual([renamed]);
  expect(JSON.parse((await call('GetAgent', request('GET', agent.id))).body)).toEqual(renamed);
  expect((await call('DeleteAgent', request('DELETE', agent.id))).statusCode).toBe(204);
  expect(called.size).toBe(stack.ofType('Lambda::Function').length);
});
