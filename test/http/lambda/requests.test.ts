import { describe, expect, test } from '@jest/globals';
import { context, event, FRONT_ENDS, inBase64, withQuery } from '../../support/events.ts';
import { captureLogs, created, getItem, operation, REUSED, refusalOf } from '../../support/harness.ts';
import { withProxy } from '../../support/proxy.ts';
import { seeded } from '../../support/random.ts';

const logs = captureLogs();

describe.each(Object.keys(FRONT_ENDS))('behind %s', (via) => {
  const options = /ALB|URL|Lattice/.test(via) ? { org: 'acme' } : {};
  const inShape = (headers) =>
    via === 'ALB multi-value'
      ? {
          multiValueHeaders: Object.fromEntries(
            Object.entries(headers).map(([name, value]) => [name, [value]]),
          ),
        }
      : { headers };

  test('a write runs once, replays, and refuses another body or path', async () => {
    const op = operation();
    const send = op.instance(() => ({ statusCode: 201, body: 'AAE=', isBase64Encoded: true }), options);
    const first = await send({ via });
    expect(await send({ via })).toEqual({ ...first, ...inShape({ 'Idempotent-Replayed': 'true' }) });
    expect(refusalOf(await send({ via, path: '/other' }))).toEqual(REUSED);
    expect(await send({ via, body: 'other' })).toEqual({
      statusCode: 409,
      isBase64Encoded: false,
      body: expect.stringContaining(/ALB|Lattice 1/.test(via) ? 'lambda-id' : 'gateway-id'),
      ...inShape({ 'Content-Type': 'application/json', 'X-Should-Retry': 'false' }),
    });
    expect(op.runs).toBe(1);
  });

  test("by default, neither the query nor the body's delivery in base64 counts", async () => {
    const op = operation();
    await op.instance(created, options)({ ...withQuery('trace=1', via), body: 'né' });
    await op.instance(created, options)({ ...withQuery('trace=2?3', via), ...inBase64('né', via) });
    await op.instance(created, options)({ body: 'né' });
    expect(op.kinds()).toEqual(['ran', 'replayed', 'replayed']);
  });

  test('a custom refusal and its Retry-After are put where the front end reads them', async () => {
    const op = operation();
    const first = await op.paused();
    const formatRefusal = () => ({
      statusCode: 409,
      headers: { 'X-Why': 'busy', 'retry-after': '99' },
      multiValueHeaders: { Link: ['</docs>'] },
    });
    const response = await op.instance(created, { ...options, concurrency: 'reject', formatRefusal })({
      via,
    });
    expect(response).toMatchObject(inShape({ 'X-Why': 'busy' }));
    expect(response).toMatchObject(inShape({ Link: '</docs>' }));
    expect(response).toMatchObject(inShape({ 'Retry-After': '1' }));
    expect(JSON.stringify(response)).not.toContain('99');
    await first.resume();
  });
});

test.each([
  ['a GET with a key', event('k', { method: 'GET' })],
  ['a PUT with a bad key', event('', { method: 'PUT' })],
  ['a write with no key', event(undefined, { body: { parsed: true } })],
  ['null headers', { ...event('k', { via: 'REST API' }), headers: null, multiValueHeaders: null }],
  ['a queue message', { Records: [{ body: '{}' }] }],
  ['a direct invocation', { method: 'POST', headers: { 'idempotency-key': 'k' } }],
  [
    'a call with a method and a path',
    { method: 'POST', path: '/', headers: { 'idempotency-key': 'k' }, requestContext: {} },
  ],
  ['a raw_path that is not text', { method: 'POST', raw_path: [], headers: { 'idempotency-key': 'k' } }],
  ['a string', 'ping'],
  ['null', null],
])('%s passes through with no call to DynamoDB', (_, passed) =>
  withProxy(async (proxy) => {
    const op = operation();
    const { handler } = op.instance((_run, _context, received) => received, { client: proxy.client });
    expect(await handler(passed, context())).toBe(passed);
    await handler(passed);
    expect([op.runs, op.outcomes, proxy.calls]).toEqual([2, [], []]);
  }),
);

describe('the key', () => {
  test('has a header name in any case, and a value that is trimmed but keeps its case', async () => {
    const op = operation();
    const { handler } = op.instance();
    const send = (headers) => handler(event(undefined, { via: 'REST API', headers }), context());
    await send({ 'IDEMPOTENCY-KEY': `a${op.key}` });
    await send({ 'idempotency-Key': ` \ta${op.key} ` });
    expect(op.runs).toBe(1);
    await send({ 'Idempotency-Key': `A${op.key}` });
    expect(op.runs).toBe(2);
  });

  test('is its values joined by commas when the header is repeated', async () => {
    const op = operation();
    const { handler } = op.instance();
    const rest = event('b', { via: 'REST API' });
    await handler({ ...rest, multiValueHeaders: { 'Idempotency-Key': [op.key, 'b'] } }, context());
    await handler(
      { ...rest, multiValueHeaders: { 'Idempotency-Key': [op.key], 'idempotency-key': ['b'] } },
      context(),
    );
    await handler(event(`${op.key},b`), context());
    expect(op.kinds()).toEqual(['ran', 'replayed', 'replayed']);
  });

  test('may come from VPC Lattice 2 as a list or as text', async () => {
    const op = operation();
    const { handler } = op.instance(created, { org: 'acme' });
    for (const value of [[op.key, 'b'], `${op.key},b`]) {
      await handler(
        { ...event('', { via: 'VPC Lattice 2' }), headers: { 'idempotency-key': value } },
        context(),
      );
    }
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  });

  test('may be 128 printable characters, and stays text in the table and in the log', async () => {
    const op = operation();
    const key = `${op.key}" OR :now #x %23 \\n {"a":1}`.padEnd(128, '~');
    await op.instance().handler(event(key), context());
    expect(await getItem(`acme#${key}`)).toBeDefined();
    await op.instance(created, { tableName: 'absent' }).handler(event(key), context());
    expect(logs(op.key).map((line) => JSON.parse(line).key)).toEqual([key]);
  });
});

describe('the org', () => {
  const withAuthorizer = (key, authorizer) => {
    const request = event(key, { headers: { orgId: 'acme', 'x-org-id': 'acme' } });
    return { ...request, requestContext: { ...request.requestContext, authorizer } };
  };

  test.each([
    [{ lambda: { org_id: 'a' } }, 'a'],
    [{ lambda: null, jwt: { claims: { orgId: 'b' } } }, 'b'],
    [{ jwt: { claims: null }, claims: { org_id: 'c' } }, 'c'],
    [{ orgId: 0 }, '0'],
    [{ orgId: '' }, undefined],
    [{ orgId: true }, undefined],
    [{ orgId: ['a'] }, undefined],
    [{ lambda: { orgId: {} } }, undefined],
    [{ orgId: Number.NaN }, undefined],
    [{ claims: { 'custom:orgId': 'a', 'custom:org_id': 'a' } }, undefined],
    [{ iam: { principalOrgId: 'o-1' } }, undefined],
    [null, undefined],
  ])('of the authorizer %j is %j', async (authorizer, org) => {
    const op = operation();
    const response = await op.instance().handler(withAuthorizer(op.key, authorizer), context());
    expect([response.statusCode, op.outcomes[0].org]).toEqual([org ? 201 : 403, org]);
  });

  test('keeps the same key apart, whatever characters the two hold', async () => {
    const op = operation();
    const { handler } = op.instance();
    const pairs = [
      ['a', 'b#'],
      ['a#b', ''],
      ['a%23b', ''],
      ['globex', ''],
    ];
    for (const [org, prefix] of pairs) await handler(event(prefix + op.key, { org }), context());
    expect(op.runs).toBe(4);
    expect(await getItem(`a%23b#${op.key}`)).toBeDefined();
    expect(await getItem(`a%2523b#${op.key}`)).toBeDefined();
  });
});

describe('the fingerprint', () => {
  test.each([
    ['same', { body: undefined }, { body: null }],
    ['same', { body: '' }, { body: null, isBase64Encoded: true }],
    ['same', { body: 'né' }, inBase64('né')],
    ['same', {}, { rawQueryString: 'a=1', headers: { 'User-Agent': 'other' } }],
    ['same', {}, { via: 'REST API' }],
    ['different', { body: '{"a":1,"b":2}' }, { body: '{"b":2,"a":1}' }],
    ['different', { body: '{}' }, { body: '\uFEFF{}' }],
    ['different', inBase64([0xfe]), inBase64([0xff])],
    ['different', { via: 'REST API', path: '/refunds/1' }, { via: 'REST API', path: '/refunds/2' }],
  ])('is the %s for %j and %j', async (verdict, one, other) => {
    const op = operation();
    await op.instance()(one);
    expect((await op.instance()(other)).statusCode).toBe(verdict === 'same' ? 201 : 409);
    expect(op.runs).toBe(1);
  });

  test('differs wherever the same text is cut into a path and a body', async () => {
    const random = seeded(1);
    for (let round = 0; round < 10; round++) {
      const text = Array.from({ length: 8 }, () => random.pick(['/', '\n', '"]', '\0', ',', 'a'])).join('');
      const send = operation().instance();
      await send({ path: text, body: '' });
      for (let cut = 0; cut < text.length; cut++) {
        expect(refusalOf(await send({ path: text.slice(0, cut), body: text.slice(cut) }))).toEqual(REUSED);
      }
    }
  });

  test('is taken before the handler changes the event', async () => {
    const op = operation();
    await op.instance((run, _context, received) => {
      Object.assign(received, { body: 'changed', rawPath: '/changed', headers: {} });
      return created(run);
    })();
    await op.instance()();
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  });
});
