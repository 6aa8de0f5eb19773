// A shop whose services are fakes, and the ways in which a handler's work can be reached.
import { randomUUID } from 'node:crypto';
import { GetItemCommand } from '@aws-sdk/client-dynamodb';
import { once, wrap } from '../../lambda/wrap.ts';
import { fakeService } from '../../testing/index.ts';
import { EFFECTS } from '../support/effects.ts';
import { client } from '../support/harness.ts';
import { CREATED, newShop, overHttp } from './shop.ts';

const errorWith = (code) => Object.assign(new Error(code), { code });
export const DECLINED = errorWith('card_declined');
export const THROTTLED = errorWith('throttled');
export const NO_STOCK = errorWith('no_stock');
export const is = (known) => (error) => error.code === known.code;
export const isNot = (known) => (error) => error.code !== known.code;
export const isUnknown = (error) => error.code === 'idempotency_outcome_unknown';

/** Each is called as `(key, ...arguments)`. */
export const keyed = (errors) =>
  fakeService(async () => ({ id: randomUUID() }), { key: (key) => key, errors });

export function newFakeShop() {
  const { order, putOrder, effects } = newShop();
  const [card, wallet, ship, refund] = [keyed([DECLINED]), keyed(), keyed([NO_STOCK]), keyed()];
  const mail = fakeService(async () => {}, { errors: [THROTTLED] });
  const { op } = order()[0].Put.Item;
  const Key = (id) => ({ op: { S: op }, run: { S: id } });
  return {
    card,
    wallet,
    ship,
    refund,
    mail,
    putOrder,
    order: (id = randomUUID()) => [{ Put: { TableName: EFFECTS, Item: { op, run: id } } }],
    hasOrder: async (id) =>
      'Item' in
      (await client.send(new GetItemCommand({ TableName: EFFECTS, Key: Key(id), ConsistentRead: true }))),
    effects: {
      payments: [card, wallet],
      shipments: ship,
      refunds: refund,
      emails: mail,
      orders: effects.orders,
    },
  };
}

/** `work` gets the context and the key. If it gives no response, the answer is a 201. */
export const http = (work, options) =>
  overHttp(
    wrap(async ({ headers }, context) => {
      const result = await work(context, headers['idempotency-key']);
      return result?.statusCode ? result : CREATED;
    }, options),
  );

export const job = (work, options) =>
  once((id, context) => work(context, id), { name: 'job', key: String, ...options });

/** A queue's handler, with a batch that has two messages, and one of them twice. */
export function batch(work, options) {
  const run = job(work, options);
  return async (key, context) => {
    const ids = [`${key}-1`, `${key}-2`, `${key}-1`];
    const results = await Promise.allSettled(ids.map((id) => run(id, context)));
    const failed = ids.filter((_, index) => results[index].status === 'rejected');
    return { batchItemFailures: failed.map((itemIdentifier) => ({ itemIdentifier })) };
  };
}

/** Catches one kind of error, and throws any other on. */
export const on =
  (isExpected, then = () => {}) =>
  (error) => {
    if (!isExpected(error)) throw error;
    return then();
  };
