// The move in docs/powertools.md, run as it is printed, with the real library on one table.
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { IdempotencyConfig } from '@aws-lambda-powertools/idempotency';
import { DynamoDBPersistenceLayer } from '@aws-lambda-powertools/idempotency/dynamodb';
import { makeHandlerIdempotent } from '@aws-lambda-powertools/idempotency/middleware';
import { afterAll, beforeEach, describe, expect, test } from '@jest/globals';
import middy from '@middy/core';
import { idempotency, wrap } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, client, created, replayOf, until } from '../../support/harness.ts';
import { PAGES } from '../../support/manual.ts';
import { HOUR_MS, MINUTE_MS, movableClock, project } from './printed.ts';

captureLogs();
const pass = movableClock();
const [OLD, BOTH, NEW] = ['with-powertools.ts', 'with-both.ts', 'without-powertools.ts'];
await createTable(client, 'powertools', { partitionKey: 'id' });
await createTable(client, 'powertools-sorted', { partitionKey: 'id', sortKey: 'sk' });

/** The orders that were booked. This courier ignores keys, so that every second run shows. */
let booked;
let answer;
const realFetch = globalThis.fetch;
beforeEach(() => {
  booked = [];
  answer = async () => new Response(randomUUID());
  process.env.AWS_LAMBDA_FUNCTION_NAME = 'courier';
  process.env.COURIER_URL = 'http://127.0.0.1';
  globalThis.fetch = (_, { body }) => booked.push(JSON.parse(body).id) && answer();
});
afterAll(() => {
  globalThis.fetch = realFetch;
});

const withSortKey = (code) =>
  code
    .replace("{ tableName: 'powertools' }", "{ tableName: 'powertools', sortKeyAttr: 'sk' }")
    .replace("partitionKey: 'id',", "partitionKey: 'id', sortKey: 'sk',")
    .replace("'powertools'", "'powertools-sorted'");

describe.each([
  ['its default table', (code) => code],
  ['a table with a sort key', withSortKey],
])('on %s', (_, edit) => {
  const { folder, read, load } = project(['book-courier.ts', OLD, BOTH, NEW]);
  for (const name of [OLD, BOTH, NEW]) writeFileSync(join(folder, name), edit(read(name)));
  const send = async (version, id) => (await load(version)).handler({ id }, context());

  test('no retry runs twice during the move and its rollback, whichever version it reaches', async () => {
    const sent = [];
    /** While these versions are live, each gets a new order, and a retry of every order of the last hour. */
    async function during(...versions) {
      for (const version of versions) {
        const id = randomUUID();
        sent.push({ id, atMs: Date.now(), result: await send(version, id) });
      }
      for (const { id, result } of sent.filter(({ atMs }) => Date.now() - atMs < HOUR_MS - MINUTE_MS))
        for (const version of versions) expect(await send(version, id)).toBe(result);
    }
    async function wait() {
      for (let half = 0; half < 2; half++) {
        pass(HOUR_MS / 2);
        await during(BOTH);
      }
    }
    await during(OLD);
    await during(OLD, BOTH);
    await during(OLD);
    await during(BOTH, OLD);
    pass(HOUR_MS / 2);
    await during(BOTH);
    await wait();
    await during(NEW, BOTH);
    await during(NEW);
    await during(BOTH, NEW);
    await wait();
    await during(OLD, BOTH);
    await during(OLD);
    expect(booked).toEqual(sent.map(({ id }) => id));
  });

  test.each([
    [OLD, NEW],
    [NEW, OLD],
  ])('a retry does run twice if %s is swapped for %s', async (from, to) => {
    const id = randomUUID();
    await send(from, id);
    await send(to, id);
    expect(booked).toEqual([id, id]);
  });

  test('a duplicate of a call that the old version is still running fails, and its retry gets the result', async () => {
    const id = randomUUID();
    const { promise, resolve } = Promise.withResolvers();
    answer = () => promise;
    const first = send(OLD, id);
    await until(() => booked.length > 0);
    await expect(send(BOTH, id)).rejects.toMatchObject({ name: 'IdempotencyAlreadyInProgressError' });
    resolve(new Response('booking'));
    expect([await first, await send(BOTH, id), booked]).toEqual(['booking', 'booking', [id]]);
  });
});

describe('for HTTP in a Middy chain', () => {
  const ours = {
    tableName: 'powertools',
    tableSchema: { partitionKey: 'id', ttlAttribute: 'expiration' },
    waitMs: 0,
  };
  const handler = async () => created(booked.push('order'));
  const theirs = () =>
    makeHandlerIdempotent({
      persistenceStore: new DynamoDBPersistenceLayer({ tableName: 'powertools' }),
      config: new IdempotencyConfig({ eventKeyJmesPath: 'headers."idempotency-key"' }),
    });

  test('wrap around the chain carries a response over, and back', async () => {
    const old = middy(handler).use(theirs());
    const [forward, back] = [randomUUID(), randomUUID()];
    const first = await old(event(forward), context());
    expect(await wrap(old, ours)(event(forward), context())).toEqual(first);
    expect(await middy(handler).use(idempotency(ours))(event(forward), context())).toEqual(replayOf(first));
    const second = await wrap(old, ours)(event(back), context());
    expect([await old(event(back), context()), booked.length]).toEqual([second, 2]);
  });

  test("idempotency() in the same chain does not record Powertools' replay", async () => {
    const key = randomUUID();
    await middy(handler).use(theirs())(event(key), context());
    const both = middy(handler).use(idempotency(ours)).use(theirs());
    await both(event(key), context());
    expect((await both(event(key), context())).statusCode).toBe(429);
  });
});

test('the page names every option of the installed library', () => {
  const entry = new URL(import.meta.resolve('@aws-lambda-powertools/idempotency'));
  const types = ['IdempotencyOptions', 'DynamoDBPersistence', 'BasePersistenceLayer']
    .map((name) => readFileSync(new URL(`types/${name}.d.ts`, entry), 'utf8'))
    .join('');
  const internal = ['config', 'functionName', 'thisArg'];
  const options = [...types.matchAll(/^ {4}(\w+)\?:/gm)]
    .map(([, name]) => name)
    .filter((name) => !internal.includes(name));
  const { text } = PAGES.find(({ path }) => path === 'docs/powertools.md');
  expect(options.length).toBeGreaterThan(20);
  expect(options.filter((name) => !text.includes(`\`${name}\``))).toEqual([]);
});
