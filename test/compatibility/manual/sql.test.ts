// The recipe of docs/sql.md, run as it is printed, on PostgreSQL.
import { randomUUID } from 'node:crypto';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from '@jest/globals';
import { context, event } from '../../support/events.ts';
import { captureLogs, DAY_MS, ENDPOINT, replayOf } from '../../support/harness.ts';
import { PAGES } from '../../support/manual.ts';
import { errorReply, startProxy } from '../../support/proxy.ts';
import { HOUR_MS, MINUTE_MS, movableClock, never, project } from './printed.ts';

captureLogs();
const { load } = project(['place-order.ts']);
const pass = movableClock();

const { text } = PAGES.find(({ path }) => path === 'docs/sql.md');
const printedSql = (name) =>
  text
    .split('```')
    .find((block) => block.startsWith(`sql\n-- ${name}\n`))
    .slice(3);

let postgres;
let placeOrder;
beforeAll(async () => {
  postgres = new PGlite();
  await postgres.exec(printedSql('orders.sql'));
  ({ placeOrder } = await load('place-order.ts'));
}, 120_000);
afterAll(() => postgres.close());

let key;
let proxy;
beforeEach(async () => {
  key = randomUUID();
  await postgres.exec('TRUNCATE orders');
  proxy = await startProxy();
  process.env.AWS_ENDPOINT_URL_DYNAMODB = proxy.url;
});
afterEach(() => {
  process.env.AWS_ENDPOINT_URL_DYNAMODB = ENDPOINT;
  proxy.stop();
});

const request = (more) => event(key, { path: '/orders', body: '{"sku":"tea"}', ...more });
/** Each attempt is on a new instance. */
const send = (database = postgres, more = {}) => placeOrder(database)(request(more), context());
const rows = async () => (await postgres.query('SELECT id, sku FROM orders')).rows;
const createdFrom = (row) => ({ statusCode: 201, body: JSON.stringify(row) });

/** Starts an attempt that stops for good just after its INSERT, and lets its lease end. */
async function crashAfterInsert(makeHandler = placeOrder) {
  const inserted = Promise.withResolvers();
  const query = (...args) =>
    postgres
      .query(...args)
      .then(inserted.resolve, inserted.reject)
      .then(never);
  makeHandler({ query })(request(), context());
  await inserted.promise;
  pass(MINUTE_MS);
}

test('a finished request is replayed with no SQL', async () => {
  const first = await send();
  expect((await rows()).map(createdFrom)).toEqual([first]);
  expect(await send({ query: () => Promise.reject(new Error('No SQL was expected')) })).toEqual(
    replayOf(first),
  );
});

/** Sends an attempt that is cut off from both databases at a moment: the start or the end of one of its calls. */
async function crashAt(moment) {
  let reached = 0;
  const isAlive = () => reached++ < moment;
  const ifAlive = async (call) => {
    const result = isAlive() && (await call());
    return isAlive() && result;
  };
  // The middleware does not retry this error, so the attempt has ended before the next one starts.
  const cutOff = errorReply(400, 'AccessDeniedException');
  proxy.fail('any', async (call) => (await ifAlive(call.deliver)) || cutOff, Infinity);
  const query = async (...args) =>
    (await ifAlive(() => postgres.query(...args))) || Promise.reject(new Error('Cut off'));
  await Promise.allSettled([send({ query })]);
  proxy.heal();
  pass(MINUTE_MS);
}

test('a crash before or after any call leaves one row, and the retry answers with it', async () => {
  await send();
  const moments = 2 * (proxy.calls.length + 1);
  const rowsAtCrash = new Set();
  for (let moment = 0; moment < moments; moment++) {
    key = randomUUID();
    await postgres.exec('TRUNCATE orders');
    await crashAt(moment);
    const before = await rows();
    rowsAtCrash.add(before.length);

    const { statusCode, body } = await send();
    const after = await rows();
    expect({ moment, answers: [{ statusCode, body }] }).toEqual({ moment, answers: after.map(createdFrom) });
    expect(after).toEqual(expect.arrayContaining(before));
  }
  expect([...rowsAtCrash]).toEqual([0, 1]);
});

test("when the database's answer is lost, the retry gets the row that was written", async () => {
  const query = (...args) => postgres.query(...args).then(() => Promise.reject(new Error('Connection lost')));
  await expect(send({ query })).rejects.toThrow('Connection lost');
  const written = await rows();
  expect([await send()]).toEqual(written.map(createdFrom));
  expect(await rows()).toEqual(written);
});

test('an attempt that outlives its lease, and the one that took over, get the same row', async () => {
  const arrivals = [Promise.withResolvers(), Promise.withResolvers()];
  const held = (arrival) => ({
    async query(...args) {
      arrival.resolve();
      await Promise.all(arrivals.map(({ promise }) => promise));
      return postgres.query(...args);
    },
  });
  const slow = send(held(arrivals[0]));
  await arrivals[0].promise;
  pass(MINUTE_MS);
  const answers = await Promise.all([slow, send(held(arrivals[1]))]);
  const written = await rows();
  expect(written).toHaveLength(1);
  expect(answers.map(({ body }) => JSON.parse(body))).toEqual([written[0], written[0]]);
});

describe('when the key expires', () => {
  test('a reuse makes a second row, and its own retry makes no third', async () => {
    const first = await send();
    pass(DAY_MS + MINUTE_MS);
    await crashAfterInsert();
    const second = await send();
    expect(second.body).not.toBe(first.body);
    expect((await rows()).map(createdFrom)).toEqual([first, second]);
  });

  test('a request that never finished does not swallow a reuse either', async () => {
    await crashAfterInsert();
    pass(DAY_MS);
    expect((await send()).statusCode).toBe(201);
    expect(await rows()).toHaveLength(2);
  });

  test('a retry that starts just before, and goes on after, gets the first row for a whole day more', async () => {
    await crashAfterInsert();
    const written = await rows();
    pass(DAY_MS - 5 * MINUTE_MS);
    proxy.fail('takeover', (call) => call.deliver().finally(() => pass(6 * MINUTE_MS)));
    const retry = await placeOrder(postgres)(request(), context(15 * MINUTE_MS));
    expect([proxy.injected, retry]).toEqual([1, createdFrom(written[0])]);

    pass(DAY_MS - HOUR_MS);
    expect(await send()).toEqual(replayOf(retry));
    expect(await rows()).toEqual(written);
    pass(HOUR_MS + MINUTE_MS);
    await send();
    expect(await rows()).toHaveLength(2);
  });

  test('a fixed label gives the same row however late the retry is', async () => {
    const { placeOrder: fixed } = await load('place-order.ts', (code) =>
      code.replace(/await step\(.*\);/, "'order';"),
    );
    await crashAfterInsert(fixed);
    pass(7 * DAY_MS);
    const retry = await fixed(postgres)(request(), context());
    expect((await rows()).map(createdFrom)).toEqual([retry]);
  });
});

test('another org with the same key gets its own row, and so does each request with no key', async () => {
  await send();
  await send(postgres, { org: 'other' });
  key = undefined;
  await send();
  await send();
  const orgs = await postgres.query('SELECT org_id FROM orders ORDER BY org_id');
  expect(orgs.rows.map((row) => row.org_id)).toEqual(['acme', 'acme', 'acme', 'other']);
});

test.each([undefined, '{', 'null', '{"sku":7}'])('the body %s gets a 400 and makes no row', async (body) => {
  expect([(await send(postgres, { body })).statusCode, await rows()]).toEqual([400, []]);
});

test("the statement with an update lowers one org's stock, once for each key", async () => {
  await postgres.exec(`
    CREATE TABLE stock (org_id text, sku text, quantity integer);
    INSERT INTO stock VALUES ('acme', 'tea', 10), ('other', 'tea', 10);`);
  for (const rowKey of ['first', 'first', 'second'])
    await postgres.query(printedSql('order-from-stock.sql'), [rowKey, 'acme', 'tea']);
  const stock = await postgres.query('SELECT quantity FROM stock ORDER BY org_id');
  expect([stock.rows, (await rows()).length]).toEqual([[{ quantity: 8 }, { quantity: 10 }], 2]);
});
