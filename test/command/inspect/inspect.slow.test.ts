import { randomUUID } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { once, step } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { command, commandVia, inPieces, piecePksOf } from '../../support/command.ts';
import { context } from '../../support/events.ts';
import { captureLogs, client, created, DAY_MS, operation, putItem } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

captureLogs();

const argsFor = (op) => ['inspect', op.key, '--org', 'acme'];
async function reportOf(...args) {
  const { status, stdout, stderr } = await command([...args, '--json']);
  expect([status, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

test('it follows a key from free to finished and back', async () => {
  const op = operation();
  const names = { key: op.key, org: 'acme' };
  expect(await reportOf(...argsFor(op))).toEqual({ state: 'free', ...names });

  const first = await op.paused(created, {}, context(600_000));
  const { leaseEndsAtMs, expiresAt } = await op.item();
  expect(await reportOf(...argsFor(op))).toEqual({
    state: 'running',
    ...names,
    lastAttemptAt: expect.any(String),
    requestId: 'gateway-id',
    leaseEndsAt: new Date(Number(leaseEndsAtMs.N)).toISOString(),
    expiresAt: new Date(expiresAt.N * 1000).toISOString(),
  });
  await op.age(700_000);
  expect((await reportOf(...argsFor(op))).state).toBe('abandoned');

  const response = await first.resume();
  const bytes = JSON.stringify(response).length;
  const finished = {
    state: 'finished',
    ...names,
    expiresAt: expect.any(String),
    stored: 'whole',
    statusCode: 201,
    bytes,
  };
  expect(await reportOf(...argsFor(op))).toEqual(finished);
  expect(await reportOf(...argsFor(op), '--response')).toEqual({ ...finished, response });
  const { stdout } = await command(argsFor(op));
  expect(stdout).toMatch(
    new RegExp(`state +finished.*\nexpires +20.*\nstatus +201\nstored +${bytes} bytes\n$`),
  );
  expect(stdout).not.toContain(response.body);

  await op.age(2 * DAY_MS);
  expect(await reportOf(...argsFor(op), '--response')).toEqual({
    state: 'free',
    ...names,
    expiresAt: expect.any(String),
  });
});

test('with a mistyped org, it says that nothing is stored under that org and key', async () => {
  const op = operation();
  await op.instance()();
  const { stdout } = await command(['inspect', op.key, '--org', 'acne']);
  expect(stdout).toMatch(/state +free \(nothing is stored under that org and key/);
  expect(stdout).not.toContain('next request runs');
});

test('a failure under atMostOnce is unknown, and a damaged item unreadable', async () => {
  const op = operation();
  await op.instance(() => ({ statusCode: 500 }), { atMostOnce: true })();
  const names = { key: op.key, org: 'acme' };
  expect(await reportOf(...argsFor(op))).toEqual({
    state: 'unknown',
    ...names,
    lastAttemptAt: expect.any(String),
    requestId: 'gateway-id',
    expiresAt: expect.any(String),
  });
  for (const expiresAt of [{ S: 'soon' }, { N: '1e30' }]) {
    await putItem({ pk: { S: op.pk }, expiresAt });
    expect(await reportOf(...argsFor(op))).toEqual({ state: 'unreadable', ...names });
  }
});

test('it reads pieces, and tells a missing one from one that it could not read', async () => {
  const op = operation();
  const response = await op.instance(inPieces)();
  expect((await reportOf(...argsFor(op), '--response')).response).toEqual(response);
  await withProxy(async (proxy) => {
    proxy.fail('piece read', () => errorReply(400, 'AccessDeniedException'));
    expect(await commandVia(proxy, argsFor(op))).toMatchObject({ status: 1, stdout: '' });
  });
  await putItem({ pk: { S: piecePksOf(await op.item())[1] } });
  expect(await reportOf(...argsFor(op))).toMatchObject({ state: 'finished', stored: 'damaged' });

  const unkept = operation();
  await unkept.instance(() => ({ statusCode: 200, body: 1n }))();
  expect(await reportOf(...argsFor(unkept))).toMatchObject({ state: 'finished', stored: 'not kept' });
});

test('it finds a once function, a step and a nested step, and shows their values', async () => {
  const key = `-${randomUUID()} #é`;
  const work = (_, ctx) =>
    step(ctx, 'outer', async (outer) => [await step(outer, 'inner', () => ({ statusCode: 7 }))]).then(
      () => {},
    );
  await once(work, { name: 'fulfil', key: () => key, client })({}, context());
  const find = async (...flags) =>
    JSON.parse(
      (await command(['inspect', '--name', 'fulfil', '--json', '--response', ...flags, '--', key])).stdout,
    );
  const common = {
    state: 'finished',
    key,
    name: 'fulfil',
    expiresAt: expect.any(String),
    stored: 'whole',
    bytes: expect.any(Number),
  };
  expect(await find()).toEqual({
    ...common,
    steps: [['outer'], ['outer', 'inner']].map((labels) => ({ labels, state: 'finished' })),
  });
  expect(await find('--step', 'outer', '--step', 'inner')).toEqual({
    ...common,
    step: ['outer', 'inner'],
    response: { statusCode: 7 },
  });
  expect((await find('--step', 'inner')).state).toBe('free');
});

test('no control character reaches the terminal, and the JSON still gives the stored text', async () => {
  const text = 'a\x1b[2J\x07\r\n\x7f\x85\x9b31m\u061c\u200f\u202e\u2066\u2028\u{e0041}é';
  const op = operation();
  await op.instance(() => ({ statusCode: 201, body: text }), { org: text })();
  const args = ['inspect', op.key, '--org', text, '--response'];
  expect(await reportOf(...args)).toMatchObject({ org: text, response: { body: text } });
  for (const [more, lines] of [
    [[], 7],
    [['--json'], 1],
    [['--table', text], 1],
  ]) {
    const { output } = await command([...args, ...more]);
    expect(output).toMatch(new RegExp(`^([ -~é]+\n){${lines}}$`));
  }
});

describe('one sentence, with no credential, for', () => {
  const args = ['inspect', 'key', '--org', 'acme'];
  const expectSentence = (result, cause) => {
    expect(result).toMatchObject({ status: 1, stdout: '', stderr: expect.stringMatching(cause) });
    expect(result.stderr).toMatch(/^[^\n.]+\.\n$/);
    expect(result.stderr).not.toMatch(/secret/i);
  };
  // The endpoint stays the loopback one that every test inherits.
  const bare = {
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_CONFIG_FILE: 'absent',
    AWS_SHARED_CREDENTIALS_FILE: 'absent',
  };

  test('a missing table', async () => {
    expectSentence(await command([...args, '--table', 'absent']), /no table "absent" in us-east-1/);
  });

  test('a table of another kind', async () => {
    await createTable(client, 'orders', { partitionKey: 'id' });
    expectSentence(
      await command([...args, '--table', 'orders']),
      /partition key "pk" and no sort key.*is an idempotency table.*tableSchema with --table-schema/,
    );
  });

  test('no region', async () => {
    expectSentence(
      await command(args, { ...bare, AWS_REGION: undefined, AWS_DEFAULT_REGION: undefined }),
      /AWS_REGION/,
    );
  });

  test('no credentials', async () => {
    const env = { ...bare, AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined };
    for (const name of Object.keys(process.env))
      if (/^AWS_(CONTAINER|WEB_IDENTITY)/.test(name)) env[name] = undefined;
    expectSentence(await command(args, env), /no AWS credentials/);
  });

  test.each([
    ['AccessDeniedException', /need dynamodb:GetItem/],
    ['InvalidSignatureException', /rejected the credentials/],
    ['IncompleteSignatureException', /rejected the credentials/],
    ['ExpiredTokenException', /rejected the credentials/],
    ['NovelException', /failed \(NovelException\)/],
  ])('%s', (type, cause) =>
    withProxy(async (proxy) => {
      proxy.fail('any', () => errorReply(400, type, { message: 'x-amz-security-token:secret' }), Infinity);
      expectSentence(await commandVia(proxy, args), cause);
    }),
  );
});

test("a table's ARN gives the region", () =>
  withProxy(async (proxy) => {
    await commandVia(proxy, [
      'inspect',
      'key',
      '--org',
      'acme',
      '--table',
      'arn:aws:dynamodb:eu-west-1:000000000000:table/keys',
    ]);
    expect(proxy.calls[0].headers.authorization).toContain('/eu-west-1/');
  }));
