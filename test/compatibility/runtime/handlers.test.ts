// Each request here gets a new instance, which is killed as it answers: a key that is settled late never is.
import { describe, expect, test } from '@jest/globals';
import { event } from '../../support/events.ts';
import { operation, replayOf } from '../../support/harness.ts';
import { invoke } from './lambda.ts';

const json = { headers: { 'Content-Type': 'application/json' } };

test.each([
  [3, 'completions.callsBack'],
  [3, 'completions.callsBackWithoutWaiting'],
  [3, 'completions.succeeds'],
  [3, 'completions.succeedsLater'],
  [3, 'completions.succeedsInChain'],
  [3, 'completions.isDone'],
  [3, 'fastify.handler'],
  [4, 'completions.callsBack'],
  [4, 'fastify.handler'],
])('under aws-lambda-ric %i, %s runs once and replays', async (version, handler) => {
  const op = operation();
  const first = await invoke(version, handler, event(op.key, json));
  expect([first.response?.statusCode, first.runs, await op.state()]).toEqual([201, 1, 'finished']);
  expect(first.output).not.toContain('middy-idempotency-key');
  const retry = await invoke(version, handler, event(op.key, json));
  expect([retry.response, retry.runs]).toEqual([replayOf(first.response), 0]);
});

test.each([
  [3, 'completions.callsBackAnError'],
  [3, 'completions.fails'],
  [3, 'completions.failsInChain'],
  [4, 'completions.callsBackAnError'],
])('under aws-lambda-ric %i, %s frees the key before Lambda gets the error', async (version, handler) => {
  const op = operation();
  const { error, runs } = await invoke(version, handler, event(op.key));
  expect([error?.errorMessage, runs, await op.item()]).toEqual(['declined', 1, undefined]);
});

test('aws-lambda-ric 4 starts a callback handler only if it is wrapped', async () => {
  const { initError } = await invoke(4, 'completions.unwrapped', event(undefined));
  expect(initError.errorType).toBe('Runtime.CallbackHandlerDeprecated');
});

describe.each([3, 4])('under aws-lambda-ric %i', (version) => {
  test('a callback handler answers a GET', async () => {
    const { response } = await invoke(version, 'completions.callsBack', event(undefined, { method: 'GET' }));
    expect(response?.statusCode).toBe(201);
  });

  test("the runtime's tenant id can be the org", async () => {
    const request = event(operation().key);
    const runsOf = async (tenantId) =>
      (await invoke(version, 'completions.perTenant', request, { tenantId })).runs;
    expect([await runsOf('blue'), await runsOf('green'), await runsOf('blue')]).toEqual([1, 1, 0]);
  });
});

test('withDurableExecution around wrap fails with a clear error before anything runs', async () => {
  const op = operation();
  const ExecutionDetails = { InputPayload: JSON.stringify(event(op.key)) };
  const start = {
    DurableExecutionArn: 'arn:aws:lambda:us-east-1:000000000000:function:test:1/durable-execution/a/b',
    CheckpointToken: 'first',
    InitialExecutionState: {
      Operations: [{ Id: 'b', Type: 'EXECUTION', Status: 'STARTED', ExecutionDetails }],
    },
  };
  expect(await invoke(4, 'durable.unwrapped', start)).toMatchObject({
    response: { Status: 'SUCCEEDED' },
    runs: 1,
  });
  const ErrorMessage = expect.stringContaining('a durable function cannot be protected');
  expect(await invoke(4, 'durable.handler', start)).toMatchObject({
    response: { Status: 'FAILED', Error: { ErrorMessage } },
    runs: 0,
  });
  expect(await op.item()).toBeUndefined();
});
