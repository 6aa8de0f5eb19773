import { randomUUID } from 'node:crypto';
import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, expect, test } from '@jest/globals';
import { startSample } from '../../scripts/sample.ts';
import { AGENT, caller } from '../support/api.ts';
import { client, ENDPOINT } from '../support/harness.ts';

const lines = [];
const tablePrefix = `${randomUUID()}-`;
const sample = await startSample({ endpoint: ENDPOINT, tablePrefix, log: (line) => lines.push(line) });
afterAll(sample.stop);

const acme = caller(sample.url, 'local-acme');
const globex = caller(sample.url, 'local-globex');
const countOf = async (api, handle) =>
  (await api('GET')).body.data.filter((agent) => agent.handle === handle).length;
const pathOfNew = async () => `/${(await acme('POST', '', AGENT)).body.id}`;

test('a retried POST makes one agent, another body is refused, and another org has its own key', async () => {
  const agent = { ...AGENT, handle: 'retried' };
  lines.length = 0;
  const first = await acme('POST', '', agent, 'k1');
  expect(first).toEqual({ status: 201, replayed: false, body: { id: expect.any(String), ...agent } });
  expect(await acme('POST', '', agent, 'k1')).toEqual({ ...first, replayed: true });
  expect((await acme('POST', '', AGENT, 'k1')).status).toBe(409);
  expect(lines.map((line) => line.replace(/ \d+ ms$/, ''))).toEqual([
    'POST /api/v1/agents 201 ran',
    'POST /api/v1/agents 201 replayed',
    'POST /api/v1/agents 409 refused (idempotency_key_reused)',
  ]);
  expect((await globex('POST', '', agent, 'k1')).body.id).not.toBe(first.body.id);
  expect([await countOf(acme, 'retried'), await countOf(globex, 'retried')]).toEqual([1, 1]);
});

test('25 simultaneous copies make one agent, while two with no key make two', async () => {
  const copies = await Promise.all(
    Array.from({ length: 25 }, () => acme('POST', '', { ...AGENT, handle: 'burst' }, 'k2')),
  );
  expect(new Set(copies.map(({ status, body }) => `${status} ${body.id}`))).toEqual(
    new Set([`201 ${copies[0].body.id}`]),
  );
  await Promise.all([1, 2].map(() => acme('POST', '', { ...AGENT, handle: 'keyless' })));
  expect([await countOf(acme, 'burst'), await countOf(acme, 'keyless')]).toEqual([1, 2]);
});

test('a retried PATCH does not undo a later one, and a deleted agent stays deleted', async () => {
  const path = await pathOfNew();
  const first = await acme('PATCH', path, { name: 'One' }, 'k3');
  expect(first.body).toMatchObject({ ...AGENT, name: 'One' });
  await acme('PATCH', path, { name: 'Two' });
  expect(await acme('PATCH', path, { name: 'One' }, 'k3')).toEqual({ ...first, replayed: true });
  expect((await acme('GET', path)).body.name).toBe('Two');
  const statuses = [
    await acme('DELETE', path),
    await acme('DELETE', path),
    await acme('PATCH', path, AGENT),
    await acme('GET', path),
  ];
  expect(statuses.map(({ status }) => status)).toEqual([204, 404, 404, 404]);
});

test('simultaneous changes to different fields all stay, and the last response shows them all', async () => {
  const path = await pathOfNew();
  const changes = { handle: 'h', name: 'n', instructions: 'i' };
  const responses = await Promise.all(
    Object.entries(changes).map(([field, value]) => acme('PATCH', path, { [field]: value }, randomUUID())),
  );
  const { body } = await acme('GET', path);
  expect(body).toMatchObject(changes);
  expect(responses.map((response) => response.body)).toContainEqual(body);
});

test("no org reaches another's agents, by id or by cursor", async () => {
  const path = await pathOfNew();
  await pathOfNew();
  for (const request of [
    ['GET', path],
    ['PATCH', path, AGENT],
    ['DELETE', path],
  ])
    expect((await globex(...request)).status).toBe(404);
  const { next_cursor } = (await acme('GET', '?limit=1')).body;
  const own = (await globex('GET')).body.data;
  expect(own).toEqual(expect.arrayContaining((await globex('GET', `?cursor=${next_cursor}`)).body.data));
  expect((await acme('GET', path)).status).toBe(200);
});

test('pages hold every agent once, and the last has no cursor', async () => {
  for (let n = 0; n < 3; n++) await pathOfNew();
  const { data } = (await acme('GET')).body;
  const pages = [];
  for (let cursor = ''; cursor !== null; cursor = pages.at(-1).next_cursor)
    pages.push((await acme('GET', `?limit=2&cursor=${cursor}`)).body);
  expect(pages.flatMap((page) => page.data)).toEqual(data);
  expect(pages).toHaveLength(Math.ceil(data.length / 2));
});

test('a caller needs a known API key, and only hashes are stored', async () => {
  expect([
    (await caller(sample.url)('GET')).status,
    (await caller(sample.url, 'guess')('GET')).status,
  ]).toEqual([401, 403]);
  const { Items } = await client.send(new ScanCommand({ TableName: `${tablePrefix}api-keys` }));
  expect(Items).toHaveLength(2);
  expect(JSON.stringify(Items)).not.toContain('local-');
});

const text = JSON.stringify({ ...AGENT, name: 'Zoë' });

test.each([
  ['a byte-order mark', `\uFEFF${text}`, 'Zoë'],
  ['Windows line ends', text.replaceAll(',', ',\r\n'), 'Zoë'],
  ['the longest name, in emoji', { ...AGENT, name: '😀'.repeat(200) }, '😀'.repeat(200)],
])('a body with %s is accepted', async (_, body, name) => {
  expect(await acme('POST', '', body)).toMatchObject({ status: 201, body: { name } });
});

test.each([
  [400, 'invalid_json', 'not valid JSON', '{"handle":'],
  [400, 'invalid_json', 'empty', ''],
  [400, 'invalid_json', 'JSON object', []],
  [400, 'invalid_json', 'JSON object', null],
  [400, 'invalid_field', '"name" is required', { ...AGENT, name: undefined }],
  [400, 'invalid_field', '"name" must be a string', { ...AGENT, name: 7 }],
  [400, 'invalid_field', '"name" must not be empty', { ...AGENT, name: ' ' }],
  [400, 'invalid_field', 'at most 64', { ...AGENT, handle: 'h'.repeat(65) }],
  [400, 'invalid_field', 'surrogate', { ...AGENT, name: '\uD83D' }],
  [400, 'invalid_field', '"org" is not a field', { ...AGENT, org: 'globex' }],
  [400, 'body_not_utf8', 'UTF-8', Buffer.from(text, 'latin1')],
  [400, 'body_not_utf8', 'UTF-8', Buffer.from(JSON.stringify(AGENT), 'utf16le')],
  [413, 'body_too_large', 'limit', 'x'.repeat(200_000)],
  [413, 'body_too_large', 'over', 'x'.repeat(7_000_000)],
])('bad input gets a %i %s that says "%s"', async (status, code, cause, body) => {
  expect(await acme('POST', '', body, randomUUID())).toEqual({
    status,
    replayed: false,
    body: { error: { code, message: expect.stringContaining(cause), request_id: expect.any(String) } },
  });
});

test.each([
  ['invalid_cursor', 'GET', '?cursor=nonsense'],
  ['invalid_limit', 'GET', '?limit=0'],
  ['agent_not_found', 'GET', `/${'%E0'.repeat(1000)}`],
  ['invalid_field', 'PATCH', `/agt_${'0'.repeat(32)}`, {}],
  ['route_not_found', 'PUT', ''],
])('%s is the answer to a bad %s', async (code, ...request) => {
  expect((await acme(...request)).body.error.code).toBe(code);
});
