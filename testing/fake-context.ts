import { randomUUID } from 'node:crypto';

/**
 * A whole Lambda context, as `crashTest` gives to `invoke`. It fits the `Context` type of `@types/aws-lambda`.
 *
 * @example
 * const invoke = (key: string, context: FakeContext) => handler(postOrder(key), context);
 */
export interface FakeContext {
  awsRequestId: string;
  functionName: string;
  functionVersion: string;
  invokedFunctionArn: string;
  memoryLimitInMB: string;
  logGroupName: string;
  logStreamName: string;
  callbackWaitsForEmptyEventLoop: boolean;
  getRemainingTimeInMillis(): number;
  done(error?: Error, result?: unknown): void;
  fail(error: Error | string): void;
  succeed(result: unknown): void;
}

export const TIMEOUT_MS = 30_000;

export function fakeContext(getRemainingTimeInMillis: () => number): FakeContext {
  return {
    awsRequestId: randomUUID(),
    functionName: 'test',
    functionVersion: '$LATEST',
    invokedFunctionArn: 'arn:aws:lambda:us-east-1:000000000000:function:test',
    memoryLimitInMB: '128',
    logGroupName: '/aws/lambda/test',
    logStreamName: 'test',
    callbackWaitsForEmptyEventLoop: true,
    getRemainingTimeInMillis,
    done() {},
    fail() {},
    succeed() {},
  };
}
