import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { describe, expect, test } from '@jest/globals';
import { serve, startDynamoDB } from '../../local/index.ts';
import { listen } from '../../local/listen.ts';
import { AGENT, caller } from '../support/api.ts';
import { ENGINES } from '../support/global-engines.js';
import { captureLogs, ENDPOINT, operation, until } from '../support/harness.ts';
import { ROOT, run, succeed } from '../support/run.ts';

const logs = captureLogs();

async function freePort() {
  const server = createServer();
  const port = await listen(server, 0);
  await once(server.close(), 'close');
  return port;
}

describe('npm start', () => {
  const { scripts } = JSON.parse(readFileSync(`${ROOT}/package.json`, 'utf8'));
  const [, script] = scripts.start.split(' ');
  const start = (env) => run(process.execPath, [script], { env: { PORT: '0', ...env } });

  // Java runs under a supervisor, which makes a third process.
  const MACHINES = { 'dynamodb-local': [process.env.PATH, 3], dynalite: ['', 2] };
  const cases = ENGINES.flatMap((engine) => ['SIGINT', 'SIGKILL'].map((signal) => [engine, signal]));

  test.each(cases)('serves the API on %s, and leaves no process after %s', async (engine, signal) => {
    const [PATH, processes] = MACHINES[engine];
    const env = { PATH, PORT: '0' };
    const child = spawn(process.execPath, [script], { cwd: ROOT, env, detached: true });
    const living = async () =>
      (await succeed('ps', ['-A', '-o', 'pgid=,stat=']))
        .split('\n')
        .filter((row) => new RegExp(`^ *${child.pid} +[^Z ]`).test(row));
    try {
      const [url] = /http:\/\/127\.0\.0\.1:\d+/.exec(await once(child.stdout, 'data'));
      const call = caller(url, 'local-acme');
      const first = await call('POST', '', AGENT, 'k');
      expect(await call('POST', '', AGENT, 'k')).toEqual({ ...first, status: 201, replayed: true });
      expect((await call('GET')).body.data).toHaveLength(1);
      expect(await living()).toHaveLength(processes);
    } finally {
      child.kill(signal);
    }
    await until(async () => (await living()).length === 0);
  });

  test('says in one sentence what stops it', async () => {
    const sentence = (text) => ({
      status: 1,
      output: expect.stringMatching(new RegExp(`^[^\n]*${text}[^\n]*\n$`)),
    });
    expect(await start({ PORT: 'http' })).toMatchObject(sentence('PORT must be'));
    expect(await start({ DYNAMODB_ENDPOINT: 'localhost:8000' })).toMatchObject(sentence('must be a URL'));
    expect(await start({ DYNAMODB_ENDPOINT: `http://127.0.0.1:${await freePort()}` })).toMatchObject(
      sentence('No DynamoDB answers'),
    );
    const taken = createServer();
    const PORT = await listen(taken, 0);
    expect(await start({ PORT, DYNAMODB_ENDPOINT: ENDPOINT }).finally(() => taken.close())).toMatchObject(
      sentence(`Port ${PORT} is in use`),
    );
  });
});

test('the demo makes duplicates without keys and none with them', async () => {
  const output = await succeed(process.execPath, ['scripts/demo.ts'], {
    env: { DYNAMODB_ENDPOINT: ENDPOINT },
  });
  expect(output).toMatch(/Without keys: \d+ agents, [1-9]\d* duplicates/);
  expect(output).toMatch(/With keys: +20 agents, 0 duplicates \([1-9]/);
});

test('startDynamoDB points the environment at the database until it is stopped', async () => {
  process.env.AWS_PROFILE = 'production';
  const before = { ...process.env };
  const untouched = await startDynamoDB({
    endpoint: ENDPOINT,
    tableName: 'untouched',
    setEnvironment: false,
  });
  expect({ ...process.env }).toEqual(before);
  const database = await startDynamoDB({ endpoint: ENDPOINT, tableName: 'pointed' });
  expect([process.env.IDEMPOTENCY_TABLE_NAME, process.env.AWS_PROFILE]).toEqual(['pointed', undefined]);
  await Promise.all([database.stop(), untouched.stop()]);
  expect({ ...process.env }).toEqual(before);
  delete process.env.AWS_PROFILE;
});

test('startDynamoDB makes the table that tableSchema describes, and sets or clears the variable', async () => {
  const tableSchema = { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' };
  const status = async () => (await operation().instance()()).statusCode;
  const app = await startDynamoDB({ endpoint: ENDPOINT, tableName: 'with-schema', tableSchema });
  expect([JSON.parse(process.env.IDEMPOTENCY_TABLE_SCHEMA), await status()]).toEqual([tableSchema, 201]);
  const plain = await startDynamoDB({ endpoint: ENDPOINT, tableName: 'without-schema' });
  expect([process.env.IDEMPOTENCY_TABLE_SCHEMA, await status()]).toEqual([undefined, 201]);
  await plain.stop();
  expect(await status()).toBe(201);
  await app.stop();
  expect(process.env.IDEMPOTENCY_TABLE_SCHEMA).toBeUndefined();
});

describe("startDynamoDB's engine", () => {
  const withoutJava = (options) =>
    run(
      process.execPath,
      [
        '-e',
        `import('./local/index.ts').then((local) => local.startDynamoDB(${options})).then((it) => it.stop(console.log(it.engine)))`,
      ],
      { env: { PATH: '' } },
    );

  test('is dynalite where there is no Java, unless DynamoDB Local is asked for', async () => {
    expect(await withoutJava('')).toMatchObject({ status: 0, output: 'dynalite\n' });
    expect((await withoutJava("{ engine: 'dynamodb-local' }")).stderr).toContain('needs Java 17');
  });

  test.each([
    [{ engine: 'constructor' }, 'must be "dynamodb-local" or "dynalite"'],
    [{ engine: 'dynalite', endpoint: ENDPOINT }, 'not both'],
    [{ tableSchema: { partitionKey: 'PK' } }, 'the "tableSchema" option takes'],
    [{ engine: 'dynalite', port: 1.5 }, 'must be a whole number'],
    [{ engine: 'dynalite', port: Number(new URL(ENDPOINT).port) }, 'is in use'],
  ])('turns bad options away (%#)', async (options, message) => {
    await expect(startDynamoDB(options)).rejects.toThrow(message);
  });
});

describe('serve', () => {
  async function request(routes, path, init) {
    const gateway = await serve(routes, { org: 'acme' });
    try {
      const response = await fetch(gateway.url + path, init);
      return {
        status: response.status,
        headers: response.headers,
        bytes: Buffer.from(await response.arrayBuffer()),
      };
    } finally {
      await gateway.stop();
    }
  }
  const echo = async (event) => event;

  test('sends payload 2.0 events', async () => {
    const init = {
      method: 'POST',
      headers: { 'X-Case': 'Kept', Cookie: 'a=1; b=2' },
      body: new Uint8Array([255]),
    };
    expect(
      JSON.parse((await request({ 'POST /files/{name}': echo }, '/files/a%20b?x=1&x=2', init)).bytes),
    ).toMatchObject({
      version: '2.0',
      rawPath: '/files/a%20b',
      pathParameters: { name: 'a b' },
      queryStringParameters: { x: '1,2' },
      headers: { 'x-case': 'Kept' },
      cookies: ['a=1', 'b=2'],
      body: '/w==',
      isBase64Encoded: true,
      requestContext: { http: { method: 'POST' }, authorizer: { lambda: { orgId: 'acme' } } },
    });
  });

  test.each([
    ['/a/b', 'GET /a/b'],
    ['/a/c', 'GET /a/{id}'],
    ['/a/b/c', 'ANY /a/{rest+}'],
    ['/aXb', '$default'],
  ])('routes %s to %s', async (path, routeKey) => {
    const keys = ['$default', 'ANY /a/{rest+}', 'GET /a/{id}', 'ANY /a/b', 'GET /a/b', 'GET /a.b'];
    const { bytes } = await request(Object.fromEntries(keys.map((key) => [key, echo])), path);
    expect(JSON.parse(bytes).routeKey).toBe(routeKey);
  });

  test('sends cookies and binary bodies', async () => {
    const reply = { statusCode: 202, cookies: ['a=1', 'b=2'], body: '/wA=', isBase64Encoded: true };
    const { status, headers, bytes } = await request({ $default: async () => reply }, '/');
    expect([status, headers.getSetCookie(), [...bytes]]).toEqual([202, ['a=1', 'b=2'], [255, 0]]);
  });

  test.each([
    ['the handler broke', () => Promise.reject(new Error('the handler broke'))],
    ['must be a string', async () => ({ statusCode: 200, body: {} })],
    ['Invalid character', async () => ({ statusCode: 200, headers: { Bad: 'a\nb' } })],
  ])('answers 500 and logs "%s"', async (cause, handler) => {
    expect((await request({ $default: handler }, '/')).status).toBe(500);
    expect(logs(cause)).toHaveLength(1);
  });

  test('rejects a malformed route', async () => {
    await expect(serve({ '/refunds': echo })).rejects.toThrow('"/refunds" is not a route');
  });
});
