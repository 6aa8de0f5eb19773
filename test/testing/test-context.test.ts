import { describe, expect, test } from '@jest/globals';
import { commit, downstreamKey, once, step, wrap } from '../../lambda/wrap.ts';
import { testContext } from '../../testing/index.ts';
import { event } from '../support/events.ts';
import { captureLogs, FORMS, refusalOf } from '../support/harness.ts';
import { CREATED } from './shop.ts';

captureLogs();
// Each test file has its own copy of the environment. With no table and no region, no call can be made.
for (const name of ['IDEMPOTENCY_TABLE_NAME', 'AWS_REGION']) delete process.env[name];

const put = (id) => ({ Put: { TableName: 'orders', Item: { id } } });

async function checkout(_event, context) {
  const charge = await step(context, 'charge', (ctx) => ({
    key: downstreamKey(ctx, 'charge'),
    at: new Date(0),
  }));
  await step(context, 'order', (ctx) => commit(ctx, [put(1), put(2)], undefined));
  return commit(context, [put(3)], { statusCode: 201, body: charge });
}

describe.each([['no wrapper', (handler) => handler], ...FORMS])('with %s', (_, protect) => {
  test.each(['k1', undefined])(
    'and the key %s, the function runs on every call, and sends nothing',
    async (key) => {
      const context = testContext();
      const handler = protect(checkout);
      const [first, second] = [await handler(event(key), context), await handler(event(key), context)];
      expect(first.body).toEqual({
        key: expect.stringMatching(/^[\w-]{43}$/),
        at: '1970-01-01T00:00:00.000Z',
      });
      expect(second).toEqual(first);
      expect(context.writes).toEqual([1, 2, 3, 1, 2, 3].map(put));
      expect((await handler(event(key), testContext())).body.key).not.toBe(first.body.key);
    },
  );

  test('a test can work out the downstream key that the handler got', async () => {
    const context = testContext();
    const handler = protect(async (_event, ctx) => ({ statusCode: 201, body: downstreamKey(ctx, 'a') }));
    expect((await handler(event('k1'), context)).body).toBe(downstreamKey(context, 'a'));
  });
});

test.each(['wait', 'reject', 'race', 'optimistic'])(
  'under %s, a given client is never called',
  async (concurrency) => {
    const sent = [];
    const client = { send: (command) => sent.push(command) };
    const context = testContext();
    const handler = wrap((_, ctx) => commit(ctx, [put(1)], CREATED), {
      concurrency,
      client,
      tableName: 'keys',
    });
    expect(await handler(event('k1'), context)).toEqual(CREATED);
    expect({ sent, writes: context.writes }).toEqual({ sent: [], writes: [put(1)] });
  },
);

test('a missing or malformed key and a missing org are refused as usual', async () => {
  const send = (...args) => wrap(checkout, { required: true })(event(...args), testContext());
  expect(refusalOf(await send(undefined))).toEqual([400, 'idempotency_key_required']);
  expect(refusalOf(await send('k'.repeat(129)))).toEqual([400, 'idempotency_key_invalid']);
  expect(refusalOf(await send('k1', { via: 'Function URL' }))).toEqual([403, 'idempotency_org_missing']);
});

test('once runs every time, and each name and key has downstream keys of its own', async () => {
  const context = testContext();
  let runs = 0;
  const job = (name) => once((_, ctx) => runs++ >= 0 && downstreamKey(ctx, 'a'), { name, key: (id) => id });
  const [ship, bill] = [job('ship'), job('bill')];
  const keys = await Promise.all([
    ship('1', context),
    ship('1', context),
    ship('2', context),
    bill('1', context),
  ]);
  expect([runs, keys[0] === keys[1], new Set(keys).size]).toEqual([4, true, 3]);
});

test('a step gives a kept failure as a retry would get it', async () => {
  class Declined extends Error {}
  const failing = step(testContext(), 'card', () => Promise.reject(new Declined('No funds')), {
    shouldRetry: false,
  });
  const error = await failing.catch((caught) => caught);
  expect([error.message, error instanceof Declined]).toEqual(['No funds', false]);
});

test('overrides replace and add fields, and writes can be emptied', async () => {
  const context = testContext({ functionName: 'orders', tenantId: 'acme' });
  expect(context).toMatchObject({
    functionName: 'orders',
    tenantId: 'acme',
    awsRequestId: expect.any(String),
  });
  expect(context.getRemainingTimeInMillis()).toBe(30_000);
  await commit(context, [put(1)], 1);
  context.writes = [];
  await commit(context, [put(2)], 1);
  expect(context.writes).toEqual([put(2)]);
  expect(() => testContext('orders')).toThrow('testContext takes an object');
});

test("a copy works for a router's route, and for a function that is not wrapped", async () => {
  const context = testContext();
  const route = wrap(checkout);
  await wrap((request, ctx) => route(request, { ...ctx }))(event('k1'), context);
  await checkout({}, { ...context });
  expect(context.writes).toHaveLength(6);
});

test('the mistakes that fail on Lambda fail here too', async () => {
  const send = (handler) => wrap(handler)(event('k1'), testContext());
  await expect(send((_, ctx) => commit({ ...ctx }, [], CREATED))).rejects.toThrow('not a copy');
  await expect(send((_, ctx) => step(ctx, 'a', () => 1).then(() => step(ctx, 'a', () => 1)))).rejects.toThrow(
    'its own label',
  );
  await expect(send((_, ctx) => commit(ctx, [], 1).then(() => commit(ctx, [], 1)))).rejects.toThrow(
    'already gone',
  );
  let stale;
  await step(testContext(), 'a', (ctx) => {
    stale = ctx;
  });
  await expect(step(stale, 'b', () => 1)).rejects.toThrow('its parent has ended');
});

describe('a function that is not given the context', () => {
  const save = once((id, ctx) => commit(ctx, [put(id)], id), { name: 'save', key: (id) => id });

  test('is part of the test if a keyed handler calls it', async () => {
    const context = testContext();
    await wrap(() => save(7).then(() => CREATED))(event('k1'), context);
    expect(context.writes).toEqual([put(7)]);
  });

  test('otherwise gets an error that names testContext', async () => {
    await expect(save(7)).rejects.toThrow(/has no table.*testContext/);
    await expect(commit({}, [], 1)).rejects.toThrow('testContext');
    await expect(step({}, 'a', () => 1)).rejects.toThrow('testContext');
    expect(() => downstreamKey({}, 'a')).toThrow('testContext');
  });
});
