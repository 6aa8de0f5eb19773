import { randomUUID } from 'node:crypto';
import { once as event } from 'node:events';
import { text as readText } from 'node:stream/consumers';
import { PutItemCommand, ScanCommand } from '@aws-sdk/client-dynamodb';
import { afterAll, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { downstreamKey, once, step, wrap } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { command, spawnInTerminal } from '../../support/command.ts';
import { context, event as request } from '../../support/events.ts';
import { captureLogs, DAY_MS, ENDPOINT, newClient } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { loadRelease, RELEASES } from '../../support/releases.ts';

captureLogs();

const SHARED = { partitionKey: 'key', sortKey: 'a.b', ttlAttribute: 'ttl' };
/** Those whose items do not say whose they are, or when they were last tried. */
const NAMELESS_RELEASES = RELEASES.slice(0, RELEASES.indexOf('0.4.0'));
const MINUTE_MS = 60_000;
const fail = () => Promise.reject(new Error('The service timed out'));
const charge = (ctx) => fail(downstreamKey(ctx, 'charge'));
const lose = (ctx, label) => step(ctx, label, fail, { atMostOnce: true });
const finish = () => ({ statusCode: 201, body: 'a secret response' });
const loseAndFinish = (label) => (ctx) => lose(ctx, label).catch(finish);
const clients = [];
afterAll(() => clients.map((client) => client.destroy()));

/** Runs an attempt as if it had been made this long ago. */
async function ago(ms, attempt) {
  const now = Date.now.bind(Date);
  const clock = jest.spyOn(Date, 'now').mockImplementation(() => now() - ms);
  await attempt().finally(() => clock.mockRestore());
}

/** A table of the test's own, with ways to fill it and to list it. */
async function newTable({ endpoint = ENDPOINT, tableSchema } = {}) {
  const client = newClient(endpoint);
  clients.push(client);
  const tableName = `list-${randomUUID()}`;
  await createTable(client, tableName, tableSchema ?? { partitionKey: 'pk' });
  const shared = { client, tableName, ...(tableSchema && { tableSchema }) };
  const flags = [
    '--table',
    tableName,
    ...(tableSchema ? ['--table-schema', JSON.stringify(tableSchema)] : []),
  ];
  const table = {
    ...shared,
    flags,
    run: (args, url = endpoint) => command([...args, ...flags], { AWS_ENDPOINT_URL_DYNAMODB: url }),
    async rows(...args) {
      const { status, stdout, stderr } = await table.run(['list', '--json', ...args]);
      expect([status, stderr]).toEqual([0, '']);
      return stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line));
    },
    send: (key, work, options = {}, protect = wrap) =>
      protect((_, ctx) => work(ctx), { ...shared, ...options })(request(key), context()).catch(() => {}),
    call: (key, work, options = {}, protect = once) =>
      protect((_, ctx) => work(ctx), { ...shared, name: 'ship', key: () => key, ...options })(
        {},
        context(),
      ).catch(() => {}),
    /** Starts a request whose handler does `work`, and never ends. */
    hang: (key, work = () => {}, protect = wrap, timeoutMs = 5 * MINUTE_MS) =>
      new Promise((resolve, reject) => {
        const handler = protect(async (_, ctx) => resolve(await work(ctx)) ?? new Promise(() => {}), shared);
        handler(request(key), context(timeoutMs)).then(({ body }) => reject(new Error(body)), reject);
      }),
    put: (Item) => client.send(new PutItemCommand({ TableName: tableName, Item })),
    items: async () => (await client.send(new ScanCommand({ TableName: tableName }))).Items,
  };
  return table;
}

const brief = ({ key, state, unknownSteps }) => [
  key,
  state,
  ...unknownSteps.map((labels) => labels.join('/')),
];

test.each([
  ['its own table', {}],
  ['a shared table', { tableSchema: SHARED }],
  ['a shared table with no sort key', { tableSchema: { partitionKey: 'name', ttlAttribute: 'expiration' } }],
  ['the second engine', { endpoint: process.env.SECOND_ENGINE_ENDPOINT || ENDPOINT, tableSchema: SHARED }],
])('on %s, each half-done operation is one row, oldest first, and nothing else is', async (_, options) => {
  const table = await newTable(options);
  const attempts = [
    () => table.send('z charged', charge),
    () => table.hang('y crashed'),
    () => table.send('x sealed', fail, { atMostOnce: true }),
    () => table.send('w caught', loseAndFinish('mail')),
    () => table.call('v shipped', charge),
    () => table.call('u caught', loseAndFinish('mail')),
    () =>
      table.send('t several', (ctx) =>
        lose(ctx, 'sms').catch(() => step(ctx, 'order', (inner) => lose(inner, 'mail'))),
      ),
    () => table.send('finished', (ctx) => step(ctx, 'order', finish)),
    () => table.send('freed', fail),
  ];
  for (const [index, attempt] of attempts.entries()) await ago((60 - index) * MINUTE_MS, attempt);
  await ago(2 * DAY_MS, () => table.send('expired', charge));
  // The step's item lasts for another half hour.
  await ago(DAY_MS + 30 * MINUTE_MS, () => table.send('ended', loseAndFinish('mail')));
  await table.hang('running');
  await table.hang(
    'running step',
    (ctx) =>
      new Promise((resolve) => step(ctx, 'mail', () => new Promise(() => resolve()), { atMostOnce: true })),
  );
  await table.hang('s running', loseAndFinish('mail'));

  const rows = await table.rows();
  expect(rows.map(brief)).toEqual([
    ['z charged', 'paused'],
    ['y crashed', 'abandoned'],
    ['x sealed', 'unknown'],
    ['w caught', 'finished', 'mail'],
    ['v shipped', 'paused'],
    ['u caught', 'finished', 'mail'],
    ['t several', 'paused', 'order/mail', 'sms'],
    ['s running', 'running', 'mail'],
  ]);
  const lastAttemptAt = expect.stringMatching(/^\d{4}-.*Z$/);
  expect([rows[3], rows[4]]).toEqual([
    {
      org: 'acme',
      key: 'w caught',
      state: 'finished',
      unknownSteps: [['mail']],
      lastAttemptAt,
      requestId: 'gateway-id',
    },
    {
      name: 'ship',
      key: 'v shipped',
      state: 'paused',
      unknownSteps: [],
      lastAttemptAt,
      requestId: 'lambda-id',
    },
  ]);
  const lines = (await table.run(['list'])).stdout.trimEnd().split('\n');
  expect([lines.length, lines[3]]).toEqual([
    rows.length,
    `${rows[3].lastAttemptAt}  finished   org "acme"  key "w caught"  request "gateway-id"  unknown step ["mail"]`,
  ]);

  const wrong = JSON.stringify({
    partitionKey: 'id',
    sortKey: options.tableSchema?.sortKey,
    ttlAttribute: 'ttl',
  });
  const env = { AWS_ENDPOINT_URL_DYNAMODB: options.endpoint ?? ENDPOINT };
  for (const flags of [['--table-schema', wrong], ...(options.tableSchema ? [[]] : [])]) {
    const [listed, inspected] = await Promise.all(
      [['list'], ['inspect', 'key', '--org', 'acme']].map((args) =>
        command([...args, '--table', table.tableName, ...flags], env),
      ),
    );
    expect([listed.status, listed]).toEqual([1, inspected]);
  }
});

test('--org, --name and the two ages narrow it, and age counts from the last attempt', async () => {
  const table = await newTable();
  expect(await table.run(['list'])).toMatchObject({
    status: 0,
    output: 'No half-done operation was found.\n',
  });
  await ago(180 * MINUTE_MS, () => table.send('old', charge, { org: 'a#%23' }));
  await ago(170 * MINUTE_MS, () => table.send('#retried', charge));
  await ago(20 * MINUTE_MS, () => table.call('job', charge, { name: 'acme' }));
  await ago(160 * MINUTE_MS, () => table.send('#retried', (ctx) => lose(ctx, 'mail')));
  await table.send('#retried', fail);
  const cases = [
    [['--org', 'a#%23'], ['old']],
    [['--org', 'acme'], ['#retried']],
    [['--name', 'acme'], ['job']],
    [
      ['--older-than', '900s'],
      ['old', 'job'],
    ],
    [['--older-than', '25m'], ['old']],
    [['--older-than', '2.5h'], ['old']],
    [['--older-than', '1d'], []],
    [['--newer-than', '15m'], ['#retried']],
    [['--newer-than', '1h', '--older-than', '15m'], ['job']],
    [['--older-than', '15m', '--org', 'acme'], []],
  ];
  for (const [flags, keys] of cases)
    expect([flags, (await table.rows(...flags)).map(({ key }) => key)]).toEqual([flags, keys]);
});

test.each([
  ['its own table', {}],
  ['the second engine', { endpoint: process.env.SECOND_ENGINE_ENDPOINT || ENDPOINT, tableSchema: SHARED }],
])('on %s, a key whose retry answered early is listed until it expires', async (_, options) => {
  const table = await newTable(options);
  const saves = (label) => (ctx) => step(ctx, label, finish);
  const early = (send, key, first) => send(key, first).then(() => send(key, finish));
  const savesAndFails = (ctx) => saves('user')(ctx).then(fail);
  await ago(2 * DAY_MS, () => early(table.send, 'expired', savesAndFails));
  await ago(50 * MINUTE_MS, () => early(table.send, 'sign-up', savesAndFails));
  await ago(40 * MINUTE_MS, () => early(table.call, 'job', charge));
  await ago(30 * MINUTE_MS, () => early(table.send, 'both', (ctx) => lose(ctx, 'mail')));
  await table.send('resumed', savesAndFails);
  await table.send('resumed', saves('user'));
  for (const label of ['unreached', '"unreached":[0]', '"]],"unreached":[0],"a":[["'])
    await table.send(label, saves(label));

  const rows = await table.rows();
  const common = {
    state: 'finished',
    unknownSteps: [],
    lastAttemptAt: expect.any(String),
    requestId: 'gateway-id',
  };
  expect(rows).toEqual([
    { ...common, org: 'acme', key: 'sign-up', unreachedSteps: [['user']] },
    { ...common, name: 'ship', key: 'job', unreachedSteps: [], requestId: 'lambda-id' },
    { ...common, org: 'acme', key: 'both', unknownSteps: [['mail']], unreachedSteps: [['mail']] },
  ]);
  expect((await table.run(['list', '--older-than', '35m'])).stdout).toMatch(
    /^.*"sign-up".* {2}answered early {2}unreached step \["user"\]\n.*"job".* {2}answered early\n$/,
  );
  expect(await table.rows('--newer-than', '45m', '--org', 'acme')).toEqual([rows[2]]);
});

test('a step whose names were cut still joins its key, and only a key that no item has whole is cut', async () => {
  const table = await newTable();
  const [org, name, key, label] = ['o', 'n', 'k', 'l'].map((letter) => letter.repeat(900));
  const attempts = [
    () => table.send('paused', (ctx) => lose(ctx, 'mail'), { org }),
    () => table.send('finished', loseAndFinish(label), { org }),
    () => table.call(`${key}1`, (ctx) => lose(ctx, 'mail'), { name }),
    () => table.call(`${key}2`, loseAndFinish('mail'), { name }),
    () => table.send('forgotten', loseAndFinish('mail'), { org }),
  ];
  for (const [index, attempt] of attempts.entries()) await ago((9 - index) * MINUTE_MS, attempt);
  await table.run(['forget', 'forgotten', '--org', org, '--yes']);
  const common = {
    unknownSteps: [['mail']],
    lastAttemptAt: expect.any(String),
    requestId: expect.any(String),
  };
  const cutCall = {
    ...common,
    name: expect.stringMatching(/^n+…$/),
    key: expect.stringMatching(/^k+…$/),
    cut: true,
  };
  const rows = await table.rows();
  expect(rows).toEqual([
    { ...common, org, key: 'paused', state: 'paused' },
    { ...common, org, key: 'finished', state: 'finished', unknownSteps: [[label]] },
    { ...cutCall, state: 'paused' },
    { ...cutCall, state: 'finished' },
    { ...common, org: expect.stringMatching(/^o+…$/), key: 'forgotten', state: 'free', cut: true },
  ]);
  expect(await table.rows('--name', name)).toEqual(rows.slice(2, 4));
  expect(await table.rows('--name', 'n')).toEqual([]);
  expect(await table.rows('--org', org)).toEqual([rows[0], rows[1], rows[4]]);
});

test.each(NAMELESS_RELEASES)('an item from %s is shown with its pk, as the oldest', async (version) => {
  const release = await loadRelease(version);
  const table = await newTable();
  await ago(60 * MINUTE_MS, () => table.send('new', charge));
  await ago(10 * MINUTE_MS, () => table.hang('old', undefined, release.wrap));
  const old = { pk: 'acme#old', org: 'acme', key: 'old', state: 'abandoned', unknownSteps: [] };
  expect(await table.rows('--older-than', '30m')).toEqual([old, expect.objectContaining({ key: 'new' })]);
});

test('a pause from 0.4 is listed with its last attempt, and so is an early answer to it', async () => {
  const release = await loadRelease('0.4.0');
  const table = await newTable();
  await table.send('order', (ctx) => release.step(ctx, 'user', finish).then(fail), {}, release.wrap);
  expect(await table.rows()).toMatchObject([{ key: 'order', state: 'paused', requestId: 'gateway-id' }]);
  await table.send('order', finish);
  expect(await table.rows()).toMatchObject([{ key: 'order', unreachedSteps: [['user']] }]);
});

test('0.3 names neither a once call nor a step, and --org says that it left them out', async () => {
  const release = await loadRelease('0.3.0');
  const table = await newTable();
  await table.call('job', fail, { atMostOnce: true }, release.once);
  await table.send('order', (ctx) => release.step(ctx, 'mail', fail, { atMostOnce: true }), {}, release.wrap);
  const paused = { pk: 'acme#order', org: 'acme', key: 'order', state: 'paused', unknownSteps: [['mail']] };
  expect(await table.rows()).toEqual([
    { pk: expect.stringMatching(/^once:/), state: 'unknown', unknownSteps: [] },
    paused,
    { pk: expect.stringMatching(/^step:/), state: 'unknown', unknownSteps: [] },
  ]);
  expect(await table.run(['list', '--org', 'acme'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(
      /^\(earlier release\) +paused +pk "acme#order".* unknown step \["mail"\]\n$/,
    ),
    stderr: expect.stringMatching(/left out \(2\).*leave off --org/),
  });
  expect(await table.rows('--newer-than', '1d')).toEqual([]);
});

test.each(NAMELESS_RELEASES)(
  'a pause that %s takes up is listed for as long as it is half done',
  async (version) => {
    const release = await loadRelease(version);
    const table = await newTable();
    for (const key of ['finishes', 'fails', 'crashes'])
      await ago(20 * MINUTE_MS, () => table.send(key, charge));
    await table.send('finishes', finish, {}, release.wrap);
    await table.send('fails', fail, {}, release.wrap);
    // If its clock were minutes further off, 0.2 would take each failed condition for a fault of the signature.
    await ago(MINUTE_MS, () => table.hang('crashes', undefined, release.wrap, 30_000));
    expect(await table.rows()).toEqual([
      { pk: 'acme#crashes', org: 'acme', key: 'crashes', state: 'abandoned', unknownSteps: [] },
    ]);
    await table.send('crashes', fail);
    expect(await table.rows()).toMatchObject([{ key: 'crashes', state: 'paused', requestId: 'gateway-id' }]);
  },
);

test.each([
  ['0.2.0', undefined],
  ['0.3.0', SHARED],
])('a step that %s left unknown is listed once this release has met it', async (version, tableSchema) => {
  const release = await loadRelease(version);
  const table = await newTable({ tableSchema });
  await table.send('order', (ctx) => release.step(ctx, 'mail', fail, { atMostOnce: true }), {}, release.wrap);
  await table.send('order', (ctx) => lose(ctx, 'mail'));
  expect(await table.rows()).toMatchObject([
    { pk: expect.stringMatching(/^step:/), state: 'unknown' },
    { org: 'acme', key: 'order', state: 'paused', unknownSteps: [['mail']], requestId: 'gateway-id' },
  ]);
});

test('no response, and no item of the user, is even read', () =>
  withProxy(async (proxy) => {
    const table = await newTable({ tableSchema: SHARED });
    await table.send('caught', loseAndFinish('mail'));
    await table.send('paused', charge);
    await table.send('early', charge);
    await table.send('early', finish);
    // The user's items differ from the package's own in only one key each.
    const paused = (await table.items()).find((item) => item.paused);
    await table.put({ ...paused, key: { S: 'USER#a secret name' } });
    await table.put({ ...paused, key: { S: 'idempotency#acme#a secret name' }, 'a.b': { S: 'PROFILE' } });
    let replies = '';
    const overhear = async (call) => {
      const reply = await call.deliver();
      const { Items, Item } = JSON.parse(reply.body);
      replies += JSON.stringify([Items, Item]);
      return reply;
    };
    proxy.fail('any', overhear, Infinity);
    const { stdout } = await table.run(['list'], proxy.url);
    expect(stdout).toMatch(/^.*"caught".*\n.*"paused".*\n.*"early".*\n$/);
    expect(replies).toContain('acme#caught');
    expect(replies).not.toContain('secret');
  }));

test.each([
  ['the wrong ttlAttribute', ['--table-schema', '{"partitionKey":"pk","ttlAttribute":"ttl"}']],
  ['no schema', []],
])('with the right keys and %s, it says that it left items out', async (_, flags) => {
  const table = await newTable({ tableSchema: { partitionKey: 'pk', ttlAttribute: 'expiresAt' } });
  await table.send('paused', (ctx) => lose(ctx, 'mail'));
  await table.put({ pk: { S: 'USER#1' }, ownerToken: { S: 'theirs' } });
  expect(await command(['list', '--json', '--table', table.tableName, ...flags])).toMatchObject({
    status: 0,
    stdout: '',
    stderr: expect.stringMatching(/left out \(2\).*--table-schema/),
  });
});

test('a damaged last attempt hides no operation', async () => {
  const table = await newTable();
  await table.send('order', charge);
  const [item] = await table.items();
  await table.put({ ...item, middyIdempotencyAttempt: { S: '{"key":' } });
  expect((await table.rows()).map(brief)).toEqual([['order', 'paused']]);
});

test('no control character reaches the terminal, and the JSON still gives the stored text', async () => {
  const text = 'a\x1b[2J\x07\r\n\x7f\x9b31m\u202e\u2028é';
  const table = await newTable();
  const { client, tableName } = table;
  const call = once((_, ctx) => lose(ctx, text), { client, tableName, name: text, key: () => text });
  await call({}, { ...context(), awsRequestId: text }).catch(() => {});
  expect(await table.rows()).toMatchObject([
    { name: text, key: text, requestId: text, unknownSteps: [[text]] },
  ]);
  for (const flags of [[], ['--json']])
    expect((await table.run(['list', ...flags])).output).toMatch(/^[ -~é]+\n$/);
});

describe('on a table of several pages', () => {
  let table;
  beforeAll(async () => {
    table = await newTable();
    for (let index = 0; index < 8; index++) {
      await table.send(`order-${index}`, index % 2 ? charge : loseAndFinish('mail'));
      await table.put({ pk: { S: `piece:${index}:0` }, bytes: { B: new Uint8Array(390_000) } });
    }
  });

  test('it reads them all, through a throttle and a lost reply', () =>
    withProxy(async (proxy) => {
      proxy.fail('Scan', (call) => call.deliver(), 2);
      proxy.fail('Scan', 'a throttle');
      proxy.fail('Scan', 'a lost reply');
      const { status, stdout, stderr } = await table.run(['list'], proxy.url);
      expect([status, stderr, proxy.injected]).toEqual([0, '', 4]);
      expect(stdout.match(/order-\d/g)).toEqual(Array.from({ length: 8 }, (_, index) => `order-${index}`));
    }));

  test.each([
    ['Scan', 'Scan', 0],
    ['Scan', 'Scan', 2],
    ['GetItem', 'poll', 0],
  ])('it names a missing dynamodb:%s, and prints no part of the list', (action, call, allowed) =>
    withProxy(async (proxy) => {
      proxy.fail(call, ({ deliver }) => deliver(), allowed);
      proxy.fail(call, () => errorReply(400, 'AccessDeniedException'), Infinity);
      expect(await table.run(['list'], proxy.url)).toMatchObject({
        status: 1,
        stdout: '',
        stderr: expect.stringContaining(`Permission denied: you need dynamodb:${action} on "list-`),
      });
    }),
  );

  test('it shows progress on a terminal, and wipes it before the rows', async () => {
    const child = spawnInTerminal(['list', ...table.flags]);
    const [output] = await Promise.all([readText(child.stdout), event(child, 'close')]);
    expect(output).toMatch(/^(\rRead \d+ items\.\.\.\r)+\rRead 20 items\.\.\.\r\r +\r\d{4}-/);
  });
});

test('a forget --with-steps that stopped halfway is listed under its name and last attempt', () =>
  withProxy(async (proxy) => {
    const table = await newTable();
    const work = (ctx) => step(ctx, 'outer', (outer) => step(outer, 'inner', () => 1).then(fail));
    await ago(20 * MINUTE_MS, () => table.call('whole', work));
    await ago(10 * MINUTE_MS, () => table.call('part', work));
    const [whole, part] = await table.rows();
    proxy.fail('release', () => errorReply(400, 'AccessDeniedException'), Infinity);
    for (const args of [['whole'], ['part', '--step', 'outer']])
      await table.run(['forget', ...args, '--name', 'ship', '--with-steps', '--yes'], proxy.url);
    for (const item of await table.items())
      if (item.unknownAtMs) await table.put({ ...item, unknownAtMs: { N: String(Date.now() - 1000) } });
    expect(await table.rows()).toEqual([
      { ...whole, state: 'unknown' },
      { ...part, unknownSteps: [['outer']] },
    ]);
  }));
