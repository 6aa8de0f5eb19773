// When the default client is made. On Lambda, start-up has CPU to spare and the first request has not.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { afterAll, afterEach, describe, expect, jest, test } from '@jest/globals';
import { sharedSymbol } from '../../lambda/idempotency/handler/version.ts';
import { idempotency, once, wrap } from '../../lambda/wrap.ts';
import { context, event } from '../support/events.ts';
import { client, created, operation } from '../support/harness.ts';

// The clients are the SDK's own. Only their base class is watched.
const Client = Object.getPrototypeOf(DynamoDBClient);
const onNewClient = jest.fn();
const send = jest.spyOn(DynamoDBClient.prototype, 'send');
Object.setPrototypeOf(
  DynamoDBClient,
  class extends Client {
    constructor(...args) {
      onNewClient();
      super(...args);
    }
  },
);
afterAll(() => Object.setPrototypeOf(DynamoDBClient, Client));
afterEach(() => {
  delete process.env.AWS_LAMBDA_INITIALIZATION_TYPE;
  delete globalThis[sharedSymbol('client')];
  onNewClient.mockReset();
  send.mockClear();
});
const onLambda = () => Object.assign(process.env, { AWS_LAMBDA_INITIALIZATION_TYPE: 'on-demand' });

describe.each([
  ['wrap', (options) => wrap(created, options)],
  ['idempotency', (options) => idempotency(options)],
  ['once', (options) => once(created, { name: 'job', key: String, ...options })],
])('%s', (_, protect) => {
  test('makes its client at start-up on Lambda, and sends nothing', async () => {
    onLambda();
    protect({});
    await new Promise(setImmediate);
    expect([onNewClient.mock.calls.length, send.mock.calls.length]).toEqual([1, 0]);
  });

  test('makes none at start-up elsewhere, or when it is given one', () => {
    protect({});
    onLambda();
    protect({ client });
    expect(onNewClient).not.toHaveBeenCalled();
  });
});

test('the first request uses the client from start-up', async () => {
  onLambda();
  const request = operation().instance(created, { client: undefined });
  expect((await request()).statusCode).toBe(201);
  expect([onNewClient.mock.calls.length, send.mock.calls.length]).toEqual([1, 2]);
});

test('a client that cannot be made fails only the requests that need it', async () => {
  onLambda();
  onNewClient.mockImplementation(() => {
    throw new Error('bad configuration');
  });
  const op = operation();
  const request = op.instance(created, { client: undefined });
  expect((await request.handler(event(undefined), context())).statusCode).toBe(201);
  await expect(request()).rejects.toThrow('bad configuration');
  onNewClient.mockReset();
  expect((await request()).statusCode).toBe(201);
  expect(op.runs).toBe(2);
});
