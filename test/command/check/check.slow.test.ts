import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, request as httpRequest } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { afterEach, describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import cors from '@middy/http-cors';
import { wrap } from '../../../lambda/wrap.ts';
import { serve } from '../../../local/index.ts';
import { listen } from '../../../local/listen.ts';
import { startSample } from '../../../scripts/sample.ts';
import { AGENT, caller } from '../../support/api.ts';
import { command } from '../../support/command.ts';
import { captureLogs, client, created, ENDPOINT, until } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

captureLogs();

const stops = [];
afterEach(() => Promise.all(stops.splice(0).map((stop) => stop())));

const check = (url, ...args) => command(['check', url, '-d', '{"amount":5}', ...args]);
const verdictsOf = ({ stdout }) => stdout.match(/^(ok|FAIL) +[^:]+/gm).map((line) => line.replace(/ +/, ' '));
const PASSED = ['ok request', 'ok repeat', 'ok ten at once', 'ok reused key'];

/** Serves one handler behind `protect`, and counts its runs. */
async function api(protect, respond = created, gatewayOptions = { org: 'acme' }) {
  const served = { runs: 0 };
  const handler = protect(async () => respond(++served.runs));
  const gateway = await serve(
    { 'POST /refunds': handler, 'PATCH /refunds': handler, 'OPTIONS /refunds': handler },
    gatewayOptions,
  );
  stops.push(gateway.stop);
  return Object.assign(served, { url: `${gateway.url}/refunds` });
}
const wrapped = (options) => (handler) => wrap(handler, { client, ...options });

async function server(onRequest) {
  const http = createServer(onRequest);
  stops.push(() => http.close().closeAllConnections());
  return `http://127.0.0.1:${await listen(http, 0)}`;
}

const dropHeader = (url) =>
  server((request, response) => {
    const { 'idempotency-key': _, ...headers } = request.headers;
    request.pipe(
      httpRequest(url, { method: request.method, headers }, (reply) =>
        reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
      ),
    );
  });

function expectFailure(result, title, cause) {
  expect([result.status, verdictsOf(result).at(-1)]).toEqual([1, `FAIL ${title}`]);
  expect(result.stdout).toMatch(cause);
}

test('the sample passes with the arguments that npm start prints, and makes one agent for each key', async () => {
  const sample = await startSample({ endpoint: ENDPOINT, tablePrefix: `${randomUUID()}.` });
  stops.push(sample.stop);
  const url = `${sample.url}/api/v1/agents`;
  const headers = [
    'Authorization: Bearer local-acme',
    'Idempotency-Key: first-try',
    'Content-Type: application/json',
  ];
  const args = [...headers.flatMap((header) => ['-H', header]), '-d', JSON.stringify(AGENT)];
  const result = await command(['check', '-i', url, ...args]);
  expect([result.status, result.stderr, verdictsOf(result)]).toEqual([0, '', PASSED]);
  expect(result.stdout).toMatch(/^Sending real writes/);
  expect((await caller(sample.url, 'local-acme')('GET')).body.data).toHaveLength(2);

  expectFailure(
    await command(['check', await dropHeader(url), ...args]),
    'repeat',
    /header is not forwarded/,
  );
  expectFailure(await check(url), 'request', /401.*credentials/);
  expectFailure(await check(`${url}/typo`), 'request', /404.*no route/);
});

describe('it passes, and the handler runs once for each key,', () => {
  const formatRefusal = ({ statusCode }) => ({
    statusCode: statusCode === 409 ? 422 : statusCode,
    body: 'No.',
  });
  test.each([
    ['by default', {}],
    ['with JSON compared by its meaning', { fingerprint: { body: 'json' } }],
    ['with refusals in a format of their own', { formatRefusal }],
    [
      'with another header',
      { header: 'X-Key', required: true },
      created,
      ['--key-header', 'X-Key', '-X', 'PATCH'],
    ],
    ['when the handler turns the second key down', {}, (run) => ({ statusCode: run === 1 ? 201 : 409 })],
    ['with storeAs', { storeAs: (response) => ({ ...response, body: 'hidden' }) }],
    ['with a result that has no statusCode', {}, (run) => ({ run })],
  ])('%s', async (...[, options, respond, args = []]) => {
    const served = await api(wrapped(options), respond);
    const result = await check(served.url, ...args);
    expect([result.status, verdictsOf(result), served.runs]).toEqual([0, PASSED, 2]);
  });

  test('when duplicates are told to come back', async () => {
    const refusals = [];
    const options = { concurrency: 'reject', onOutcome: ({ code }) => code && refusals.push(code) };
    const served = await api(wrapped(options), async (run) => {
      if (run === 2) await until(() => refusals.length >= 9);
      return created(run);
    });
    expect([verdictsOf(await check(served.url)), served.runs]).toEqual([PASSED, 2]);
  });
});

describe('it fails, and names the cause:', () => {
  test.each([
    ['a new answer each time', created, 2],
    ['the same answer each time', () => ({ statusCode: 204 }), 3],
  ])('an unwrapped handler with %s, which is spared the ten', async (_, respond, runs) => {
    const served = await api((handler) => handler, respond);
    expectFailure(await check(served.url), 'repeat', /not wrapped/);
    expect(served.runs).toBe(runs);
  });

  test.each([
    [false, 'repeat'],
    [true, 'request'],
  ])('a proxy that drops the header, with required: %s', async (required, title) => {
    const { url } = await api(wrapped({ required }));
    expectFailure(await check(await dropHeader(url)), title, /header is not forwarded/);
  });

  test.each([
    ['the default format', undefined],
    ['a format with no code', ({ statusCode }) => ({ statusCode })],
  ])('no org and no table, in %s', async (_, formatRefusal) => {
    const anonymous = await api(wrapped({ formatRefusal }), created, {});
    expectFailure(await check(anonymous.url), 'request', /403.*cause: no org/);
    const tableless = await api(wrapped({ formatRefusal, tableName: 'absent' }));
    expectFailure(await check(tableless.url), 'request', /503.*cause: no table/);
  });

  test('no permission', () =>
    withProxy(async (proxy) => {
      proxy.fail('any', () => errorReply(400, 'AccessDeniedException'), Infinity);
      expectFailure(
        await check((await api(wrapped({ client: proxy.client }))).url),
        'request',
        /no permission/,
      );
    }));

  test('a function that throws', async () => {
    const { url } = await api(wrapped(), () => Promise.reject(new Error('broken')));
    expectFailure(await check(url), 'request', /500.*IDEMPOTENCY_TABLE_NAME/);
  });

  test.each([400, 409, 422])('a handler that answers every write with %i', async (statusCode) => {
    const served = await api(wrapped(), () => ({ statusCode }));
    expectFailure(await check(served.url), 'request', `${statusCode}, so nothing was shown to work`);
    expect(served.runs).toBe(1);
  });

  const errorType = (name) => ({ 'x-amzn-ErrorType': name });
  test.each([
    [403, 'Missing Authentication Token', {}, 'no route'],
    [403, 'A message of their own', errorType('MissingAuthenticationTokenException'), 'no route'],
    [403, "Authorization header requires 'Credential' parameter.", {}, 'no route'],
    [403, 'Invalid key=value pair (missing equal-sign) in Authorization header', {}, 'no route'],
    [403, 'A message of their own', errorType('IncompleteSignatureException'), 'no route'],
    [403, 'User is not authorized', errorType('AccessDeniedException'), 'the credentials'],
    [504, 'Endpoint request timed out', {}, 'a timeout'],
  ])('a gateway that answers %i, "%s", %j', async (status, message, headers, cause) => {
    const url = await server((_, response) =>
      response.writeHead(status, headers).end(JSON.stringify({ message })),
    );
    expectFailure(await check(url), 'request', `${status}. Likely cause: ${cause}`);
  });

  test('duplicates that all run', async () => {
    const served = await api(wrapped({ concurrency: 'race' }), async (run) => {
      if (run > 1) await until(() => served.runs === 11);
      return { statusCode: 201 };
    });
    expectFailure(await check(served.url), 'ten at once', /10 of them ran.*race/);
  });

  test('a fingerprint that misses the body', async () => {
    const { url } = await api(wrapped({ fingerprint: () => '' }));
    expectFailure(await check(url), 'reused key', /fingerprint/);
  });

  test('a server that hangs up, and a redirect, which is not followed', async () => {
    expectFailure(
      await check(await server((request) => request.destroy())),
      'request',
      /No answer.*ECONNRESET/,
    );
    const target = await api(wrapped());
    const url = await server((_, response) => response.writeHead(308, { Location: target.url }).end());
    expectFailure(await check(url), 'request', /redirects/);
    expect(target.runs).toBe(0);
  });
});

describe('with --origin', () => {
  const ORIGIN = 'https://app.example.com';
  const settings = {
    origins: [ORIGIN],
    headers: 'Authorization, Content-Type, Idempotency-Key',
    methods: 'PATCH',
    exposeHeaders: 'Idempotent-Replayed, Retry-After, X-Should-Retry',
    disableBeforePreflightResponse: false,
  };
  const outside = (changes) => (handler) => middy(wrapped()(handler)).use(cors({ ...settings, ...changes }));
  const inside = (handler) => wrapped()(middy(handler).use(cors(settings)));

  test.each([
    [/ok +CORS: .* may send the key$/m, 0, outside()],
    [
      /ok +CORS: .*cannot read Idempotent-Replayed, X-Should-Retry/,
      0,
      outside({ exposeHeaders: 'Retry-After' }),
    ],
    [/FAIL +CORS: .*allowed origins/, 1, outside({ origins: ['https://other.example.com'] })],
    [/FAIL +CORS: add PATCH/, 1, outside({ methods: 'GET' })],
    [/FAIL +CORS: add idempotency-key to/, 1, outside({ headers: 'Authorization,Content-Type' })],
    [/FAIL +CORS: add authorization to/, 1, outside({ headers: '*' })],
    [/FAIL +CORS: .*inside the middleware/, 1, inside],
  ])('it says %s', async (line, status, protect) => {
    const headers = ['-H', 'Authorization: Bearer a', '-H', 'Content-Type: application/json'];
    const result = await check((await api(protect)).url, '-X', 'PATCH', ...headers, '--origin', `${ORIGIN}/`);
    expect(result).toMatchObject({ status, stdout: expect.stringMatching(line) });
  });

  test('it says that a REST API has no OPTIONS route', async () => {
    const noRoute = { statusCode: 403, body: '{"message":"Missing Authentication Token"}' };
    const { url } = await api((handler) => {
      const protectedHandler = wrapped()(handler);
      return async (event, context) =>
        event.requestContext.http.method === 'OPTIONS' ? noRoute : protectedHandler(event, context);
    });
    expectFailure(await check(url, '--origin', ORIGIN), 'CORS', /no OPTIONS route/);
  });
});

test('it reads -X, -H and -d as curl does', async () => {
  const seen = [];
  const url = await server(async (request, response) => {
    seen.push({
      method: request.method,
      url: request.url,
      headers: request.headers,
      body: String(await buffer(request)),
    });
    response.writeHead(500).end();
  });
  const folder = mkdtempSync(join(tmpdir(), 'check-'));
  stops.push(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'lines');
  writeFileSync(file, 'X-A: é\r\nX-B: 2\r\n');
  const headers = [`@${file}`, 'X-B:3', 'X-Empty;', 'Accept:', 'Content-Length: 1'].flatMap((header) => [
    '-H',
    header,
  ]);
  const data = ['-d', 'a=1', '--data-raw', '@b', '-d', `@${file}`, '--data-binary', `@${file}`];
  await command(['check', `${url.replace('//', '//me:p%40ss@')}/a?b=c`, '-XPUT', ...headers, ...data]);

  expect(seen).toMatchObject([
    {
      method: 'PUT',
      url: '/a?b=c',
      body: 'a=1&@b&X-A: éX-B: 2&X-A: é\r\nX-B: 2\r\n',
      headers: {
        authorization: `Basic ${btoa('me:p@ss')}`,
        'content-type': 'application/x-www-form-urlencoded',
        'x-a': Buffer.from('é').toString('latin1'),
        'x-b': '2, 3',
        'x-empty': '',
      },
    },
  ]);
  expect(seen[0].headers.accept).toBeUndefined();
});

test('it prints no credential, whatever is typed and whatever the API echoes', async () => {
  const echo = await server((request, response) =>
    response
      .writeHead(400, { Location: request.url })
      .end(`idempotency_secret \x1b[2J ${request.url} ${request.rawHeaders}`),
  );
  const hangsUp = await server((request) => request.destroy());
  const withSecrets = (url) => `${url.replace('//', '//secret:secret@')}/secret?token=secret`;
  for (const [status, ...args] of [
    [1, withSecrets(echo), '-H', 'Authorization: Bearer secret'],
    [1, withSecrets(hangsUp)],
    [2, withSecrets('http://[')],
    [2, 'secret:secret@127.0.0.1'],
    [2, echo, '-H', 'Bearer secret'],
    [2, echo, '-H', 'Authorization: secret\nX-Other: 1'],
    [2, echo, '-H', 'Authorization:', 'secret'],
    [2, echo, '-H', '@secret'],
    [2, echo, '-usecret:secret'],
    [2, echo, '--user=secret'],
    [2, echo, '-X', 'Bearer secret'],
  ]) {
    const result = await command(['check', ...args]);
    expect([args, result.status, result.output]).toEqual([
      args,
      status,
      expect.not.stringMatching(/secret|unexpected/i),
    ]);
  }
});
