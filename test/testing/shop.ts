// Fakes of what a handler acts on. Each test has its own, so that tests can run at once.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { PutItemCommand, QueryCommand } from '@aws-sdk/client-dynamodb';
import { crashTest } from '../../testing/index.ts';
import { EFFECTS } from '../support/effects.ts';
import { event } from '../support/events.ts';
import { client } from '../support/harness.ts';

export const CREATED = { statusCode: 201, body: '{}' };

export function newShop() {
  const id = randomUUID();
  const charges = new Set();
  let emails = 0;
  const query = {
    TableName: EFFECTS,
    KeyConditionExpression: 'op = :op',
    ExpressionAttributeValues: { ':op': { S: id } },
    ConsistentRead: true,
    Select: 'COUNT',
  };
  return {
    /** An API that takes no keys. */
    async mail(delayMs = 0) {
      if (delayMs) await sleep(delayMs);
      emails++;
    },
    /** An API that takes keys. */
    charge: async (key = randomUUID()) => void charges.add(key),
    /** The writes for `commit`. */
    order: () => [{ Put: { TableName: EFFECTS, Item: { op: id, run: randomUUID() } } }],
    /** The same write, without `commit`. */
    async putOrder(run = randomUUID(), more = {}) {
      await client.send(
        new PutItemCommand({ TableName: EFFECTS, Item: { op: { S: id }, run: { S: run } }, ...more }),
      );
    },
    effects: {
      emails: () => emails,
      charges: () => charges.size,
      orders: async () => (await client.send(new QueryCommand(query))).Count,
    },
  };
}

export const overHttp = (handler) => (key, context) => handler(event(key), context);

/** Gives the error of a crash test that must fail. */
export function errorOf(options) {
  return crashTest(options).then(
    (result) => Promise.reject(new Error(`It passed: ${JSON.stringify(result)}`)),
    (error) => error,
  );
}
