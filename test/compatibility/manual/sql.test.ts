// The recipes of docs/sql.md, run as they are printed, with the real driver on PostgreSQL.
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';
import { afterAll, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { downstreamKey, wrap } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, DAY_MS, replayOf } from '../../support/harness.ts';
import { commandFrom, PAGES } from '../../support/manual.ts';
import { bundleWithEsbuild, callBundle, MINUTE_MS, movableClock, project } from './printed.ts';

captureLogs();
const { folder, read, load } = project(['pool.ts', 'place-order.ts', 'order-from-stock.ts']);
const pass = movableClock();

const postgres = await PGlite.create();
const [, createOrders] = /^```sql\n(.*?)^```/ms.exec(PAGES.find(({ path }) => path === 'docs/sql.md').text);
await postgres.exec(`${createOrders}
  CREATE TABLE stock (org_id text, sku text, quantity integer CHECK (quantity >= 0));`);
const server = new PGLiteSocketServer({ db: postgres, host: '127.0.0.1', port: 0, maxConnections: 5 });
await server.start();
const [PGHOST, PGPORT] = server.getServerConn().split(':');
Object.assign(process.env, { PGHOST, PGPORT, PGUSER: 'postgres', PGDATABASE: 'postgres' });

// This server has no TLS.
const { pool: printedPool } = await load('pool.ts');
writeFileSync(join(folder, 'pool.ts'), read('pool.ts').replace('ssl: true', 'ssl: false'));
const { pool } = await import(join(folder, 'pool.ts'));
afterAll(async () => {
  await pool.end();
  await server.stop();
  await postgres.close();
});

let key;
beforeEach(async () => {
  key = randomUUID();
  await pool.query(
    "TRUNCATE orders, stock; INSERT INTO stock VALUES ('acme', 'tea', 99), ('acme', 'gone', 0)",
  );
});

const request = (key, more) => event(key, { path: '/orders', body: '{"sku":"tea"}', ...more });
/** Each attempt is on a new instance. */
const send = async (edit, more) =>
  (await load('place-order.ts', edit)).handler(request(key, more), context());
const rows = async () => (await pool.query('SELECT id, sku FROM orders')).rows;
const countRows = async () => (await rows()).length;
const createdFrom = (row) => ({ statusCode: 201, body: JSON.stringify(row) });

const asPrinted = (code) => code;
const withRandomLabel = (code) =>
  code.replace('wrap }', 'step, wrap }').replace("'order'", commandFrom("await step(context, 'label'"));

async function loseTheAnswer(edit) {
  const query = pool.query.bind(pool);
  const lost = (...args) => query(...args).then(() => Promise.reject(new Error('Connection lost')));
  jest.spyOn(pool, 'query').mockImplementationOnce(lost);
  await expect(send(edit)).rejects.toThrow('Connection lost');
  pool.query.mockRestore();
}

test('the pool insists on TLS', async () => {
  await expect(printedPool.query('SELECT 1')).rejects.toThrow(/SSL/);
});

describe.each([
  ['fixed', asPrinted],
  ['random', withRandomLabel],
])('with a %s label', (_, edit) => {
  test('it passes crashTest', async () => {
    const { handler } = await load('place-order.ts', edit);
    const invoke = (key, context) => handler(request(key), context);
    expect(await crashTest({ invoke, effects: { rows: countRows } })).toMatchObject({ unknown: 0 });
  });

  test("when the database's answer is lost, the retry gets the row that was written", async () => {
    await loseTheAnswer(edit);
    const written = await rows();
    const retry = await send(edit);
    expect([retry]).toEqual(written.map(createdFrom));
    expect([await send(edit), await rows()]).toEqual([replayOf(retry), written]);
  });
});

describe('after the key has expired', () => {
  test('a fixed label gives the same row', async () => {
    await loseTheAnswer();
    pass(7 * DAY_MS);
    expect([await send()]).toEqual((await rows()).map(createdFrom));
  });

  test('a random label makes a second row, and its own retry makes no third', async () => {
    const first = await send(withRandomLabel);
    pass(DAY_MS + MINUTE_MS);
    await loseTheAnswer(withRandomLabel);
    const second = await send(withRandomLabel);
    expect((await rows()).map(createdFrom)).toEqual([first, second]);
  });

  test('a random label makes a second row for a request that never finished, too', async () => {
    await loseTheAnswer(withRandomLabel);
    pass(DAY_MS + MINUTE_MS);
    await send(withRandomLabel);
    expect(await rows()).toHaveLength(2);
  });
});

test('the handler works with pg inside its bundle', async () => {
  const bundle = await bundleWithEsbuild(folder, 'place-order.ts');
  const { response } = await callBundle(bundle, 'place-order.handler', request(key));
  expect([response]).toEqual((await rows()).map(createdFrom));
});

test('a body with no sku gets a 400, and makes no row', async () => {
  expect([(await send(asPrinted, { body: '{}' })).statusCode, await rows()]).toEqual([400, []]);
});

test('another org with the same key gets its own row, and so does each request with no key', async () => {
  await send();
  await send(asPrinted, { org: 'other' });
  key = undefined;
  await send();
  await send();
  const orgs = await pool.query('SELECT org_id FROM orders ORDER BY org_id');
  expect(orgs.rows.map((row) => row.org_id)).toEqual(['acme', 'acme', 'acme', 'other']);
});

describe('the transaction', () => {
  const SHOW_LIMIT = 'SHOW idle_in_transaction_session_timeout';
  const sold = async () =>
    99 - (await pool.query("SELECT quantity FROM stock WHERE sku = 'tea'")).rows[0].quantity;

  test('passes crashTest', async () => {
    const { orderFromStock } = await load('order-from-stock.ts');
    const handler = wrap(async (_event, context) => {
      await orderFromStock(downstreamKey(context, 'order'), 'acme', 'tea');
      return { statusCode: 201 };
    });
    const invoke = (key, context) => handler(request(key), context);
    expect(await crashTest({ invoke, effects: { rows: countRows, sold } })).toMatchObject({ unknown: 0 });
  });

  test('has a limit on idle time, which ends with it', async () => {
    const { orderFromStock } = await load('order-from-stock.ts', (code) =>
      code
        .replace("await client.query('COMMIT');", `var inside = await client.query('${SHOW_LIMIT}'); $&`)
        .replace('client.release();', '$& return inside;'),
    );
    const limits = [await orderFromStock(key, 'acme', 'tea'), await pool.query(SHOW_LIMIT)];
    expect(limits.map(({ rows }) => Object.values(rows[0]))).toEqual([['5s'], ['0']]);
  });

  test("leaves nothing behind when it fails, and the next request's row is committed", async () => {
    const { orderFromStock } = await load('order-from-stock.ts');
    await expect(orderFromStock('first', 'acme', 'gone')).rejects.toThrow('check constraint');
    const next = await send();
    expect([postgres.isInTransaction(), (await rows()).map(createdFrom)]).toEqual([false, [next]]);
  });

  test('fails, and does not end the process, when its connection breaks', async () => {
    const { orderFromStock } = await load('order-from-stock.ts');
    // An error event with no listener throws, which outside a test is an uncaught exception.
    const client = await pool.connect();
    expect(() => client.emit('error', new Error('Connection lost'))).not.toThrow();
    client.release();
    pool.once('acquire', ({ connection }) => setImmediate(() => connection.stream.destroy()));
    await expect(orderFromStock(key, 'acme', 'tea')).rejects.toThrow('Connection terminated');
    await orderFromStock(key, 'acme', 'tea');
    expect([await countRows(), await sold()]).toEqual([1, 1]);
  });
});
