import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { afterEach, expect, jest, test } from '@jest/globals';
import * as main from '../../lambda/wrap.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  created,
  newClient,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  TABLE,
} from '../support/harness.ts';

const { idempotency, logMetrics, wrap } = main;
const logs = captureLogs();
const fail = () => {
  throw new Error('broken callback');
};

afterEach(() => {
  jest.restoreAllMocks();
  process.env.IDEMPOTENCY_TABLE_NAME = TABLE;
});

test('the main entry exports these and no more', () => {
  expect(Object.keys(main).sort().join(' ')).toBe(
    'IdempotencyError commit downstreamKey idempotency logMetrics once step wrap',
  );
});

test.each([
  ['tableName', ''],
  ['client', {}],
  ['client', null],
  ['org', ''],
  ['org', 7],
  ['ttlSeconds', 0],
  ['ttlSeconds', '60'],
  ['ttlSeconds', 1.5],
  ['concurrency', 'queue'],
  ['waitMs', -1],
  ['waitMs', Number.NaN],
  ['required', 'yes'],
  ['methods', 'POST'],
  ['methods', []],
  ['header', 'a b'],
  ['shouldStore', true],
  ['fingerprint', 'body'],
  ['fingerprint', ['query']],
  ['key', 'id'],
  ['maxKeyLength', 0],
  ['maxKeyLength', 1025],
  ['storeAs', {}],
  ['atMostOnce', 'yes'],
  ['replayCookies', 1],
  ['cacheBytes', -1],
  ['formatRefusal', {}],
  ['onOutcome', 'log'],
])('%s: %j throws at start-up', (name, value) => {
  expect(() => wrap(created, { [name]: value })).toThrow(`the "${name}" option takes`);
  expect(() => idempotency({ [name]: value })).toThrow(`the "${name}" option takes`);
});

test('so do an unknown option, and what is not a handler', () => {
  expect(() => idempotency({ ttl: 60 })).toThrow(/no option "ttl".*ttlSeconds/);
  expect(() => idempotency({ constructor: 1 })).toThrow('no option "constructor"');
  expect(() => idempotency({ fingerprint: { headers: true } })).toThrow('no option "fingerprint.headers"');
  expect(() => idempotency({ fingerprint: { body: 'xml' } })).toThrow('"fingerprint.body" option takes');
  expect(() => idempotency(null)).toThrow('must be an object');
  expect(() => wrap({ org: 'acme' })).toThrow('handler first');
});

test('an option set to undefined keeps its default', async () => {
  const op = operation();
  const send = op.instance(created, {
    client: undefined,
    methods: undefined,
    org: undefined,
    ttlSeconds: undefined,
  });
  await send();
  await send();
  expect(op.kinds()).toEqual(['ran', 'replayed']);
});

test('the table name is read on first use, and its absence names the variable', async () => {
  delete process.env.IDEMPOTENCY_TABLE_NAME;
  const op = operation();
  const send = op.instance();
  await expect(send()).rejects.toThrow('set IDEMPOTENCY_TABLE_NAME');
  expect(op.runs).toBe(0);
  process.env.IDEMPOTENCY_TABLE_NAME = TABLE;
  expect((await send()).statusCode).toBe(201);
});

test('a document client works, whatever its options', async () => {
  const client = DynamoDBDocumentClient.from(newClient(), { unmarshallOptions: { wrapNumbers: true } });
  const op = operation();
  const first = await op.instance(created, { client })();
  expect(await op.instance(created, { client })()).toEqual(replayOf(first));
});

test('an async `org` narrows the scope, and one that gives nothing is a 403', async () => {
  const op = operation();
  const send = op.instance(created, { org: async ({ user }) => user });
  for (const user of ['ann', 'ann', 7, undefined]) await send({ user });
  expect(op.outcomes.map(({ kind, org }) => `${kind} ${org}`)).toEqual([
    'ran ann',
    'replayed ann',
    'ran 7',
    'refused undefined',
  ]);
});

test('`methods` and `header` choose what is protected', async () => {
  const op = operation();
  const send = op.instance(created, { methods: ['put'], header: 'X-Request-Token' });
  const headers = { 'x-request-token': op.key };
  for (const method of ['PUT', 'PUT', 'POST']) await send({ method, headers });
  await send({ method: 'PUT' });
  expect([op.runs, op.kinds()]).toEqual([3, ['ran', 'replayed']]);
  expect((await send({ method: 'PUT', headers, body: '' })).body).toContain('X-Request-Token');
});

test('`shouldStore` decides what frees the key, and a response is stored unless it returns false', async () => {
  const op = operation();
  const send = op.instance((run) => ({ statusCode: run === 1 ? 400 : 500 }), {
    shouldStore: (r) => r.statusCode !== 400,
  });
  for (let n = 0; n < 3; n++) await send();
  expect(op.kinds()).toEqual(['freed', 'ran', 'replayed']);

  for (const shouldStore of [fail, () => undefined]) {
    const other = operation();
    await other.instance(created, { shouldStore })();
    await other.instance()();
    expect(other.kinds()).toEqual(['ran', 'replayed']);
  }
});

test('`fingerprint` stands in for the body, parsed or not, while the path still counts', async () => {
  const op = operation();
  const send = op.instance(created, { fingerprint: ({ body }) => Buffer.from(String(body.cents)) });
  const first = await send({ body: { cents: 5, sentAt: 1 } });
  expect(await send({ body: { cents: 5, sentAt: 2 } })).toEqual(replayOf(first));
  expect(refusalOf(await send({ body: { cents: 6 } }))).toEqual(REUSED);
  expect(refusalOf(await send({ body: { cents: 5 }, path: '/other' }))).toEqual(REUSED);
  await expect(op.instance(created, { fingerprint: () => undefined })()).rejects.toThrow(
    '"fingerprint" option',
  );
});

test('`formatRefusal` builds the response, and the default stands in if it fails', async () => {
  const op = operation();
  await op.instance()();
  const formatRefusal = (refusal) => ({ statusCode: 422, body: JSON.stringify(refusal) });
  const response = await op.instance(created, { formatRefusal })({ body: '' });
  expect(response.statusCode).toBe(422);
  expect(JSON.parse(response.body)).toEqual({
    key: op.key,
    statusCode: 409,
    code: REUSED[1],
    message: expect.any(String),
    requestId: 'gateway-id',
  });
  for (const broken of [fail, () => 'no status']) {
    expect(refusalOf(await op.instance(created, { formatRefusal: broken })({ body: '' }))).toEqual(REUSED);
  }
});

test('`onOutcome` is told of each keyed request once, and its failure changes nothing', async () => {
  const op = operation();
  const first = await op.instance(created, { onOutcome: fail })();
  expect(await op.instance(created, { onOutcome: async () => fail() })()).toEqual(replayOf(first));
  expect(logs(op.key)).toEqual([
    expect.stringContaining('broken callback'),
    expect.stringContaining('broken callback'),
  ]);
  await op.instance()({ body: '' });
  expect(op.outcomes).toEqual([
    { kind: 'refused', org: 'acme', key: op.key, code: REUSED[1], tookOver: false },
  ]);
});

test('logMetrics writes one Embedded Metric Format line for each outcome', async () => {
  const op = operation();
  const options = { onOutcome: logMetrics('Shop') };
  const stale = await op.paused();
  await op.endLease();
  const write = jest.spyOn(process.stdout, 'write').mockImplementation(() => true);
  await op.instance(created, options)();
  await op.instance(created, options)();
  await op.instance(created, { ...options, tableName: 'absent' })();
  await op.instance(created, options).handler(event(undefined), context());
  const lines = write.mock.calls.map(([line]) => JSON.parse(line));
  await stale.resume();

  const counted = lines.map((line) =>
    line._aws.CloudWatchMetrics[0].Metrics.map(({ Name }) => `${Name}=${line[Name]}`),
  );
  expect(counted).toEqual([['Ran=1', 'TookOver=1'], ['Replayed=1'], ['Refused=1', 'StoreUnavailable=1']]);
  expect(lines[0]._aws).toMatchObject({
    Timestamp: expect.any(Number),
    CloudWatchMetrics: [{ Namespace: 'Shop', Dimensions: [[]] }],
  });
  expect(() => logMetrics('')).toThrow('namespace');
});

test('formatRefusal is told the key only if it is valid', async () => {
  const op = operation();
  const formatRefusal = ({ statusCode, key = 'none' }) => ({ statusCode, body: key });
  const send = op.instance(created, { formatRefusal, required: true });
  await send();
  const refusals = [
    send({ body: 'other' }),
    send({ org: '' }),
    send.handler(event('é')),
    send.handler(event()),
  ];
  expect((await Promise.all(refusals)).map(({ statusCode, body }) => [statusCode, body])).toEqual([
    [409, op.key],
    [403, op.key],
    [400, 'none'],
    [400, 'none'],
  ]);
});
