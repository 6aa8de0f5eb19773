// crashTest cannot pass in silence.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { afterEach, describe, expect, test } from '@jest/globals';
import { commit, downstreamKey, once, step, wrap } from '../../lambda/wrap.ts';
import { crashTest, fakeService } from '../../testing/index.ts';
import { context, event } from '../support/events.ts';
import { captureLogs, ENDPOINT, newClient } from '../support/harness.ts';
import { CREATED, errorOf, newShop, overHttp } from './shop.ts';

captureLogs();

const charging = (shop, options, response = CREATED) =>
  wrap((_, ctx) => shop.charge(downstreamKey(ctx, 'charge')).then(() => response), options);
const invoke = () => {};

test.each([
  [undefined, 'takes one object'],
  [{ effects: { a: () => 0 } }, 'needs "invoke"'],
  [{ invoke }, 'needs "effects"'],
  [{ invoke, effects: {} }, 'needs "effects"'],
  [{ invoke, effects: [() => 0] }, 'needs "effects"'],
  [{ invoke, effects: { emails: 0 } }, 'a function for the effect "emails"'],
  [{ invoke, effects: { payments: [] } }, '"payments" is a list, so it must have only fakes'],
  [{ invoke, effects: { payments: [fakeService(invoke), () => 0] } }, 'it must have only fakes'],
  [{ invoke, effects: { a: () => 0 }, check: true }, 'takes a function as "check"'],
  [{ invoke, effects: { a: () => 0 }, timeout: 5 }, 'no option "timeout"'],
  [{ invoke, effects: { rows: () => '3' } }, 'The effect "rows" must give a running total as a number'],
  [{ invoke, effects: { rows: () => undefined } }, 'and gave undefined'],
  [{ invoke, effects: { rows: () => Promise.reject(new Error('No table')) } }, '"rows" could not be counted'],
])('bad arguments, case %#', async (options, words) => {
  await expect(crashTest(options)).rejects.toThrow(words);
});

test.each([
  [
    'throws',
    /clean run failed. It threw Error: Broken/,
    () => overHttp(wrap(() => Promise.reject(new Error('Broken')))),
  ],
  [
    'gives a 5xx',
    /clean run failed. It answered with 502/,
    (shop) => overHttp(charging(shop, {}, { statusCode: 502 })),
  ],
  [
    'gives a 401',
    /clean run failed. It answered with 401/,
    (shop) => overHttp(charging(shop, {}, { statusCode: 401 })),
  ],
  ['is not stored', /not recorded/, (shop) => overHttp(charging(shop, { shouldStore: () => false }))],
  [
    'has no org',
    /refused with idempotency_org_missing/,
    (shop) => overHttp(charging(shop, { org: () => undefined })),
  ],
  ['has no table', /ResourceNotFoundException/, (shop) => overHttp(charging(shop, { tableName: 'absent' }))],
  [
    'fails a message',
    /answered with batchItemFailures/,
    (shop) => (key, ctx) =>
      overHttp(charging(shop))(key, ctx).then(() => ({ batchItemFailures: [{ itemIdentifier: key }] })),
  ],
  ['is not wrapped', /not protected: no key reached/, (shop) => () => shop.mail()],
  [
    'has no key',
    /not protected: no key reached/,
    (shop) => (_, ctx) => charging(shop)(event(undefined), ctx),
  ],
  [
    'commits with no key',
    /not protected: commit was called for a request with no key/,
    (shop) => (_, ctx) => wrap((_, own) => commit(own, shop.order(), CREATED))(event(undefined), ctx),
  ],
  [
    'gets another context',
    /not protected.*without the context/,
    (shop) => (key) => charging(shop)(event(key), context()),
  ],
  [
    'gets no context',
    /not protected.*without the context/,
    (shop) => (key) => once(() => shop.mail(), { name: 'a', key: String })(key),
  ],
  [
    'has a fixed key',
    /did not use the new one/,
    (shop) => (_, ctx) => charging(shop)(event(`fixed-${process.pid}`), ctx),
  ],
  ['moves no total', /moved no total: emails, charges, orders/, () => overHttp(wrap(() => CREATED))],
  [
    'differs from the next',
    /two clean runs differed/,
    (shop) => overHttp(wrap(() => shop.charge('the same').then(() => CREATED))),
  ],
  [
    'takes a path that later ones do not',
    /never came to the moment before step "early" was claimed/,
    (shop) => {
      let runs = 0;
      return overHttp(
        wrap(async (_, ctx) => {
          if (runs++ < 4) await step(ctx, 'early', () => 1);
          await shop.charge(downstreamKey(ctx, 'charge'));
        }),
      );
    },
  ],
])('it rejects if the clean run %s', async (_, words, make) => {
  const shop = newShop();
  await expect(crashTest({ invoke: make(shop), effects: shop.effects })).rejects.toThrow(words);
});

describe('a table on AWS', () => {
  const saved = { ...process.env };
  afterEach(() => Object.assign(process.env, saved));

  /** Its client has no way to send or to find credentials, so nothing leaves the process even if the check is broken. */
  async function attemptOn(config, options = {}, adapt = (client) => client) {
    const asked = [];
    const ask = (what) => async () => {
      asked.push(what);
      throw new Error('Not sent.');
    };
    const client = new DynamoDBClient({
      region: 'eu-west-1',
      maxAttempts: 1,
      credentials: ask('credentials'),
      requestHandler: { handle: ask('send') },
      ...config,
    });
    const shop = newShop();
    const handler = charging(shop, { client: adapt(client), ...options });
    const { message } = await errorOf({
      invoke: overHttp(handler),
      effects: { charges: shop.effects.charges },
    });
    return { message, asked, charges: shop.effects.charges() };
  }
  const REFUSED = { message: expect.stringContaining('refuses a table on AWS'), asked: [], charges: 0 };

  test.each([
    'https://dynamodb.eu-west-1.amazonaws.com',
    'https://dynamodb.cn-north-1.amazonaws.com.cn',
    'https://dynamodb.eu-west-1.api.aws',
    'https://vpce-1.dynamodb.eu-west-1.vpce.amazonaws.com',
  ])('is refused at %s, before the handler runs', async (endpoint) => {
    expect(await attemptOn({ endpoint }, { concurrency: 'optimistic' })).toEqual(REFUSED);
    expect(await attemptOn({ endpoint }, {}, DynamoDBDocumentClient.from)).toEqual(REFUSED);
    process.env.AWS_ENDPOINT_URL_DYNAMODB = endpoint;
    expect(await attemptOn({})).toEqual(REFUSED);
  });

  test('is refused when the client has no endpoint, or ignores the one in the environment', async () => {
    expect(await attemptOn({ ignoreConfiguredEndpointUrls: true })).toEqual(REFUSED);
    delete process.env.AWS_ENDPOINT_URL_DYNAMODB;
    expect(await attemptOn({})).toEqual(REFUSED);
  });

  test('is refused by its ARN, and so is a client that does not say where it sends', async () => {
    const tableName = 'arn:aws:dynamodb:eu-west-1:000000000000:table/keys';
    expect(await attemptOn({ endpoint: ENDPOINT }, { tableName })).toEqual(REFUSED);
    expect(await attemptOn({}, {}, (client) => ({ send: (...args) => client.send(...args) }))).toEqual(
      REFUSED,
    );
  });

  test('is refused for an inner function too, although the handler catches its errors', async () => {
    const client = { send: () => Promise.reject(new Error('Not sent.')) };
    const inner = once(() => 1, { name: 'inner', key: String, client });
    const handler = wrap(() => inner('k').catch(() => CREATED));
    await expect(crashTest({ invoke: overHttp(handler), effects: { a: () => 0 } })).rejects.toThrow('on AWS');
  });

  test("a container's host name is not taken for one", async () => {
    const { message, asked } = await attemptOn({ endpoint: 'http://dynamodb:8000' });
    expect([message, asked[0]]).toEqual([expect.stringContaining('Not sent.'), 'credentials']);
  });

  test('nor is a local document client', async () => {
    const shop = newShop();
    const handler = charging(shop, { client: DynamoDBDocumentClient.from(newClient()) });
    expect(await crashTest({ invoke: overHttp(handler), effects: shop.effects })).toEqual({
      trials: 8,
      unknown: 0,
    });
  });
});
