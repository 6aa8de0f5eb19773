import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { DeleteItemCommand, DynamoDBClient, GetItemCommand, PutItemCommand } from '@aws-sdk/client-dynamodb';
import middy from '@middy/core';
import { idempotency, wrap } from '../../lambda/wrap.ts';
import { context, event } from './events.ts';
import { fromLayout, toLayout } from './layout.js';

export const ENDPOINT = process.env.AWS_ENDPOINT_URL_DYNAMODB;
export const TABLE = process.env.IDEMPOTENCY_TABLE_NAME;
export const DAY_MS = 86_400_000;

export function newClient(endpoint = ENDPOINT, config = {}) {
  const credentials = { accessKeyId: 'test', secretAccessKey: 'test' };
  return new DynamoDBClient({ endpoint, region: 'us-east-1', credentials, ...config });
}

export const client = newClient();

export const FORMS = [
  ['wrap', wrap],
  ['.use', (handler, options) => middy(handler).use(idempotency(options))],
];

export const created = (run) => ({ statusCode: 201, headers: { 'X-Run': String(run) }, body: randomUUID() });
export const replayOf = (response) => ({
  ...response,
  headers: { ...response.headers, 'Idempotent-Replayed': 'true' },
});
export const refusalOf = (response) => [response.statusCode, JSON.parse(response.body).error.code];

export const IN_PROGRESS = [429, 'idempotency_request_in_progress'];
export const REUSED = [409, 'idempotency_key_reused'];
export const GONE = [410, 'idempotency_response_unavailable'];
export const UNKNOWN = [410, 'idempotency_outcome_unknown'];
export const UNAVAILABLE = [503, 'idempotency_store_unavailable'];

/**
 * One operation with a key of its own. `instance` makes a protected handler with its own cache, as a new
 * Lambda instance would have, and `runs` counts over all of them.
 */
export function operation(protect = wrap) {
  const key = randomUUID();
  const op = {
    key,
    pk: `acme#${key}`,
    runs: 0,
    outcomes: [],
    kinds: () => op.outcomes.map((outcome) => outcome.kind),
    instance(respond = created, options = {}) {
      const handler = protect(async (event, context) => respond(++op.runs, context, event), {
        client,
        onOutcome: (outcome) => op.outcomes.push(outcome),
        ...options,
      });
      const send = (request = {}, lambdaContext = context()) => handler(event(key, request), lambdaContext);
      return Object.assign(send, { handler });
    },
    /** Starts a request, and holds its handler at the start until `resume` is called. */
    async paused(respond = created, options = {}, lambdaContext = context()) {
      const started = Promise.withResolvers();
      const resumed = Promise.withResolvers();
      const response = op.instance(async (...args) => {
        started.resolve();
        await resumed.promise;
        return respond(...args);
      }, options)({}, lambdaContext);
      await Promise.race([started.promise, response]);
      return {
        response,
        resume() {
          resumed.resolve();
          return response;
        },
      };
    },
    item: () => getItem(op.pk),
    state: () =>
      op.item().then((item) => item && (item.paused ? 'paused' : item.ownerToken ? 'running' : 'finished')),
    age: (ms) => age(op.pk, ms),
    endLease: () => op.age(40_000),
  };
  return op;
}

/** Ages a stored item, as if this much time had passed. */
export async function age(pk, ms) {
  const item = await getItem(pk);
  item.expiresAt.N = String(Number(item.expiresAt.N) - Math.ceil(ms / 1000));
  for (const time of [item.leaseEndsAtMs, item.unknownAtMs]) if (time) time.N = String(Number(time.N) - ms);
  await putItem(item);
}

export async function getItem(pk) {
  const Key = toLayout({ pk: { S: pk } });
  return fromLayout(
    (await client.send(new GetItemCommand({ TableName: TABLE, Key, ConsistentRead: true }))).Item,
  );
}

export async function putItem(item) {
  await client.send(new PutItemCommand({ TableName: TABLE, Item: toLayout(item) }));
}

export async function deleteItem(pk) {
  await client.send(new DeleteItemCommand({ TableName: TABLE, Key: toLayout({ pk: { S: pk } }) }));
}

export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries > 3000) throw new Error(`Never true: ${condition}`);
    await sleep(10);
  }
}

/** Keeps the middleware's log out of the test output. It gives the lines that mention some text. */
export function captureLogs() {
  const lines = [];
  console.warn = console.error = (line) => lines.push(String(line));
  return (text) => lines.filter((line) => line.includes(text));
}
