// Where the key and the org come from.
import { expect, test } from '@jest/globals';
import { wrap } from '../../lambda/wrap.ts';
import { context, event } from '../support/events.ts';
import { captureLogs, created, operation, refusalOf, replayOf } from '../support/harness.ts';

const logs = captureLogs();
const INVALID = [400, 'idempotency_key_invalid'];
const messageOf = (response) => JSON.parse(response.body).error.message;

test('`maxKeyLength` sets the longest key, and the refusal says it', async () => {
  const op = operation();
  const { handler } = op.instance(created, { maxKeyLength: 1024 });
  const send = (length) => handler(event(op.key.padEnd(length, 'k')), context());
  expect([(await send(255)).statusCode, (await send(1024)).statusCode]).toEqual([201, 201]);
  expect(messageOf(await send(1025))).toContain('1 to 1024');
});

test("a webhook runs once with `key` and `body: 'none'`, whatever its attempt count and header", async () => {
  const op = operation();
  const options = { key: async ({ body }) => JSON.parse(body).id, fingerprint: { body: 'none' } };
  const deliver = (attempt) =>
    op
      .instance(created, options)
      .handler(event(`header-${attempt}`, { body: JSON.stringify({ id: op.key, attempt }) }), context());
  const first = await deliver(1);
  expect([await deliver(2), op.runs]).toEqual([replayOf(first), 1]);
});

test("a `key` function's result follows the header's rules", async () => {
  const op = operation();
  const send = op.instance(created, { org: op.key, key: ({ id }) => id });
  for (const id of [7, ' 7 ', 0, undefined, null]) await send({ id });
  expect([op.outcomes.map(({ kind, key }) => `${kind} ${key}`), op.runs]).toEqual([
    ['ran 7', 'replayed 7', 'ran 0'],
    4,
  ]);
  for (const id of ['', 'clé', 'k'.repeat(129)]) expect(refusalOf(await send({ id }))).toEqual(INVALID);
});

test.each([
  ['throws', () => JSON.parse('{PRIVATE')],
  ['gives a fraction', () => 1.5],
  ['gives an unsafe integer', () => 2 ** 53],
  ['gives an object', () => ({})],
])('a `key` function that %s is a logged 400, and is not asked about a GET', async (_, key) => {
  const op = operation();
  const send = op.instance(created, { key });
  const own = { ...context(), awsRequestId: op.key };
  expect([refusalOf(await send({ via: 'ALB' }, own)), op.runs]).toEqual([INVALID, 0]);
  expect((await send({ via: 'ALB', method: 'GET' }, own)).statusCode).toBe(201);
  expect([logs(op.key), logs('PRIVATE')]).toEqual([[expect.stringContaining('function failed')], []]);
});

test('with `key`, refusals speak of "the key", and `header` is an error', async () => {
  const op = operation();
  const send = op.instance(created, { key: ({ id }) => id, required: true, waitMs: 0 });
  await op.paused();
  const refusals = [
    await send(),
    await send({ id: '' }),
    await send({ id: 1, org: null }),
    await send({ id: op.key }),
    await send({ id: op.key, body: '' }),
  ];
  expect(refusals.map(({ statusCode }) => statusCode)).toEqual([400, 400, 403, 429, 409]);
  for (const message of refusals.map(messageOf))
    expect(message).toMatch(/^(?!.*(header|Idempotency|\{)).*the key/i);
  expect(() => wrap(created, { key: () => 1, header: 'X-Id' })).toThrow('not both');
});

test('`org`, `key` and `fingerprint` functions get the context', async () => {
  const op = operation();
  const options = {
    org: (_, own) => own.tenantId,
    key: (_, own) => own.id,
    fingerprint: (_, own) => own.content,
  };
  for (const content of ['a', 'b'])
    await op.instance(created, options)({}, { tenantId: 'blue', id: op.key, content });
  expect(op.outcomes).toMatchObject([
    { kind: 'ran', org: 'blue', key: op.key },
    { code: 'idempotency_key_reused' },
  ]);
});

test.each([
  ['too long', 'o'.repeat(2100)],
  ['too long', 'é'.repeat(1006)],
  ['too long', '#'.repeat(671)],
  ['not well-formed', 'a\ud800'],
])('an org that is %s gets the 403, and the log says so', async (cause, org) => {
  const op = operation();
  expect([refusalOf(await op.instance()({ org })), op.runs]).toEqual([[403, 'idempotency_org_missing'], 0]);
  expect(logs(op.key)).toEqual([expect.stringContaining(cause)]);
});

test('the longest org that fits beside its key works, in any alphabet', async () => {
  const op = operation();
  const org = '😀'.padEnd(2048 - 37 - 2, 'o');
  const first = await op.instance()({ org });
  expect([first.statusCode, await op.instance()({ org })]).toEqual([201, replayOf(first)]);
});

test('an event that is not HTTP is passed through, with one warning for each instance', async () => {
  const op = operation();
  const { handler } = op.instance();
  for (const sent of [{ Records: [] }, null, event(undefined)]) await handler(sent, { awsRequestId: op.key });
  expect([op.runs, logs(op.key)]).toEqual([3, [expect.stringContaining('not HTTP')]]);
});
