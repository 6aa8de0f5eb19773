// The recipes, run as they are printed.
import { createHash, createHmac, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { GetItemCommand } from '@aws-sdk/client-dynamodb';
import { beforeAll, describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import { wrap } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { context, event, inBase64 } from '../../support/events.ts';
import { captureLogs, client, created, operation, refusalOf, replayOf } from '../../support/harness.ts';
import { withProxy } from '../../support/proxy.ts';
import { runInstance } from '../runtime/lambda.ts';
import { project } from './printed.ts';

captureLogs();

const examples = project(['orgs.ts', 'frameworks.ts', 'create-token.ts', 'cors.ts', 'webhook.ts', 'ietf.ts']);
const { folder, load } = examples;

describe('the org', () => {
  const from = (via, fields) => ({
    via,
    requestContext: { ...event('', { via }).requestContext, ...fields },
  });
  const CALLERS = {
    lambda: (id) => [from('HTTP API 2.0', { authorizer: { lambda: id ? { teamId: id } : null } })],
    jwt: (sub) => [from('HTTP API 2.0', { authorizer: { jwt: { claims: { sub } } } })],
    cognito: (sub) => [from('REST API', { authorizer: { claims: { sub } } })],
    iam: (accountId) => [from('Function URL', { authorizer: { iam: { accountId, userArn: randomUUID() } } })],
    apiKey: (apiKeyId) => [from('REST API', { identity: { apiKeyId, apiKey: 'secret' } })],
    tenant: (tenantId) => [{}, { ...context(), tenantId }],
  };

  test.each(Object.entries(CALLERS))(
    '%s keeps callers apart, and refuses a nameless one',
    async (name, as) => {
      const { orgs } = await load('orgs.ts');
      expect(Object.keys(orgs)).toEqual(Object.keys(CALLERS));
      const op = operation();
      const send = op.instance(created, { org: orgs[name] });
      for (const id of ['blue', 'green', 'blue']) await send(...as(id));
      expect(op.outcomes.map(({ kind, org }) => `${org} ${kind}`)).toEqual([
        'blue ran',
        'green ran',
        'blue replayed',
      ]);
      expect(refusalOf(await send(...as(undefined)))).toEqual([403, 'idempotency_org_missing']);
    },
  );
});

test('compression outside wrap gives each caller its own encoding', async () => {
  function compress({ event, response }) {
    if (event.headers['accept-encoding'] !== 'gzip') return;
    Object.assign(response, { body: gzipSync(response.body).toString('base64'), isBase64Encoded: true });
    response.headers['Content-Encoding'] = 'gzip';
  }
  const send = operation((handler, options) => middy(wrap(handler, options)).after(compress)).instance();
  const gzip = { headers: { 'Accept-Encoding': 'gzip' } };
  const [first, plain, zipped, plainAgain] = [await send(gzip), await send(), await send(gzip), await send()];
  const body = String(gunzipSync(Buffer.from(first.body, 'base64')));
  expect(plain).toEqual(replayOf({ ...created(1), body }));
  expect([zipped, plainAgain]).toEqual([replayOf(first), plain]);
});

describe('frameworks', () => {
  beforeAll(() => createTable(client, 'orders', { partitionKey: 'id' }));

  function order(key) {
    const built = event(key, { path: '/orders', headers: { Host: 'shop.example' }, body: undefined });
    built.requestContext.domainName = 'shop.example';
    return built;
  }
  async function isSaved({ body }) {
    const Key = { id: { S: JSON.parse(body).id } };
    const { Item } = await client.send(
      new GetItemCommand({ TableName: 'orders', Key, ConsistentRead: true }),
    );
    return Item !== undefined;
  }

  test('Fastify commits in a step, with a key and without', async () => {
    const { onFastify: handler } = await load('frameworks.ts');
    const key = randomUUID();
    const first = await handler(order(key), context());
    expect(await handler(order(key), context())).toEqual(replayOf({ ...first, cookies: undefined }));
    const unkeyed = await handler(order(undefined), context());
    expect([await isSaved(first), await isSaved(unkeyed)]).toEqual([true, true]);
  });

  test('Fastify gives the same response after a crash between the commit and the record', async () => {
    writeFileSync(join(folder, 'index.js'), "export * from './frameworks.ts';");
    const op = operation();
    await withProxy(async (proxy) => {
      const env = { AWS_ENDPOINT_URL_DYNAMODB: proxy.url };
      const send = async (signal) =>
        (await runInstance(4, 'index.onFastify', [order(op.key)], { root: folder, env, signal })).answers;

      const crash = new AbortController();
      proxy.fail('record', () => new Promise(() => crash.abort()));
      expect(await send(crash.signal)).toEqual([]);
      expect(proxy.steps()).toEqual(['claim', 'claim', 'commit', 'record']);
      const unsent = JSON.parse(proxy.calls.at(-1).input.Item.json.S);
      expect(unsent.statusCode).toBe(200);

      await op.endLease();
      const [{ response }] = await send();
      expect(response).toEqual({ ...unsent, headers: { ...unsent.headers, date: expect.any(String) } });
      expect(await send()).toEqual([{ response: replayOf(response) }]);
      expect(proxy.steps().filter((step) => step === 'commit')).toHaveLength(1);
      expect(await isSaved(unsent)).toBe(true);
    });
  });
});

describe('a secret that is shown once', () => {
  beforeAll(() => createTable(client, 'tokens', { partitionKey: 'id' }));
  const loadVia = async (proxy) => {
    const withClient = (code) =>
      `import { DynamoDBClient } from '@aws-sdk/client-dynamodb';\n${code}`.replace(
        '{ storeAs',
        `{ client: new DynamoDBClient({ endpoint: '${proxy.url}' }), storeAs`,
      );
    return (await load('create-token.ts', withClient)).handler;
  };

  test('reaches the first caller, and is in nothing that is sent to DynamoDB', () =>
    withProxy(async (proxy) => {
      const handler = await loadVia(proxy);
      const request = event(randomUUID());
      const { id, token } = JSON.parse((await handler(request, context())).body);
      const sent = JSON.stringify(proxy.calls.map(({ input }) => input));
      expect(sent).toContain(createHash('sha256').update(token).digest('hex'));
      expect(sent).not.toContain(token);
      expect(JSON.parse((await handler(request, context())).body)).toEqual({ id, token: null });
    }));

  test('is not made up by a retry whose step had finished', async () => {
    const request = event(randomUUID());
    const failing = await load('create-token.ts', (code) =>
      code.replace('statusCode: 201', 'statusCode: 500'),
    );
    const { id } = JSON.parse((await failing.handler(request, context())).body);
    const retry = await (await load('create-token.ts')).handler(request, context());
    expect([retry.statusCode, JSON.parse(retry.body)]).toEqual([201, { id, token: null }]);
  });
});

test('CORS lets a page send the key, and read a replay and a refusal', async () => {
  const { handler } = await load('cors.ts');
  const key = randomUUID();
  const headers = { Origin: 'https://shop.example', 'Content-Type': 'application/json' };
  const send = (more) => handler(event(key, { via: 'REST API', headers, ...more }), context());

  const preflight = await handler(event(undefined, { via: 'REST API', method: 'OPTIONS' }), context());
  expect(preflight.statusCode).toBe(204);
  expect(preflight.headers['Access-Control-Allow-Headers']).toContain('Idempotency-Key');

  const answers = [await send(), await send(), await send({ body: '{}' })];
  expect(answers.map(({ statusCode }) => statusCode)).toEqual([201, 201, 409]);
  expect(answers[1].body).toBe('{"cents":500}');
  for (const { headers } of answers) {
    expect(headers['Access-Control-Allow-Origin']).toBe('*');
    const readable = ['Content-Type', ...headers['Access-Control-Expose-Headers'].split(', ')];
    const hidden = Object.keys(headers).filter((name) => !readable.includes(name));
    expect(hidden.filter((name) => !/^(Access-Control-|Vary$)/.test(name))).toEqual([]);
  }
});

test('a webhook runs once over redeliveries, and a forgery neither takes its key nor gets its replay', async () => {
  process.env.WEBHOOK_SECRET = 'shared';
  const { handler } = await load('webhook.ts');
  function deliver(payload, secret, encode = (body) => ({ body })) {
    const body = JSON.stringify(payload);
    const headers = secret && { 'X-Signature': createHmac('sha256', secret).update(body).digest('hex') };
    return handler(event(undefined, { headers, ...encode(body) }), context());
  }
  const id = randomUUID();
  expect(await deliver({ id }, 'wrong')).toEqual({ statusCode: 401 });
  expect(await deliver({ id, attempt: 1 }, 'shared')).toEqual({ statusCode: 204 });
  expect(await deliver({ id, attempt: 2 }, 'shared', inBase64)).toEqual(replayOf({ statusCode: 204 }));
  expect(await deliver({ id }, undefined)).toEqual({ statusCode: 401 });
  expect(refusalOf(await deliver({}, 'shared'))).toEqual([400, 'idempotency_key_required']);
});

describe('the IETF draft', () => {
  function expectProblem(response, status, code, key) {
    expect([response.statusCode, response.headers['Content-Type']]).toEqual([
      status,
      'application/problem+json',
    ]);
    expect(JSON.parse(response.body)).toEqual({
      type: `https://docs.example.com/errors/${code}`,
      title: code.replaceAll('_', ' '),
      status,
      detail: expect.stringMatching(/key/i),
      instance: '/requests/gateway-id',
      key,
    });
  }

  test('a quoted key is the bare key, and each refusal has its status and a whole problem', async () => {
    const { options } = await load('ietf.ts');
    const op = operation();
    const send = op.instance(created, options);
    const withKey = (key) => send.handler(event(key), context());

    const running = await op.paused(created, options);
    expectProblem(await withKey(`"${op.key}"`), 409, 'idempotency_request_in_progress', op.key);
    const first = await running.resume();
    expect(await withKey(`"${op.key}"`)).toEqual(replayOf(first));
    expectProblem(await send({ body: '{}' }), 422, 'idempotency_key_reused', op.key);
    expectProblem(await withKey(undefined), 400, 'idempotency_key_required');
    expectProblem(await withKey('""'), 400, 'idempotency_key_invalid');
    expect(op.runs).toBe(1);
  });

  test('"still running" can be a 503, which keeps its signals to retry', async () => {
    const { options } = await load('ietf.ts', (code) => code.replace(': 409', ': 503'));
    const op = operation();
    const running = await op.paused();
    const refusal = await op.instance(created, { formatRefusal: options.formatRefusal, waitMs: 0 })();
    await running.resume();
    expectProblem(refusal, 503, 'idempotency_request_in_progress', op.key);
    expect(refusal.headers).toMatchObject({ 'Retry-After': '1', 'X-Should-Retry': 'true' });
  });
});
