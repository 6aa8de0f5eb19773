// How `commit` and `downstreamKey` find their request: by the identity of the handler's context.
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { Run } from '../protocol/protocol.ts';

/** The part of Lambda's context that is read. Without it, the lease is 60 seconds. */
export interface LambdaContext {
  awsRequestId?: string;
  getRemainingTimeInMillis?(): number;
}

export interface Invocation {
  client(): DynamoDBClient;
  replayCookies: boolean;
  /** Absent for a request with no key. */
  run?: Run;
  /** Settles when every `commit` so far has, to whether one went through. It never rejects. */
  committed?: Promise<boolean>;
  /** Stands in for the key in `downstreamKey` when there is none. */
  nonce?: string;
  ended?: boolean;
}

const invocations = new WeakMap<object, Invocation>();

/**
 * Gives the context that the handler must get. Lambda makes one for each request, but tests often share
 * one; a request that overlaps another gets a stand-in, so that it cannot commit under the other's key.
 */
export function register(context: object, invocation: Invocation): object {
  const previous = invocations.get(context);
  const own = previous && !previous.ended ? Object.assign(Object.create(context), context) : context;
  invocations.set(own, invocation);
  return own;
}

export function invocationOf(context: object, caller: string): Invocation {
  const invocation = invocations.get(context);
  if (invocation) return invocation;
  throw new TypeError(
    `${caller} got a context that the middleware has not seen. Wrap the handler with wrap() or idempotency(), ` +
      'and pass on the context object that it receives, not a copy.',
  );
}

/** Whole milliseconds to the deadline, or Infinity if there is none. */
export function remainingMsOf(context: LambdaContext): number {
  const remainingMs = context.getRemainingTimeInMillis?.();
  return Number.isFinite(remainingMs) ? Math.max(0, Math.ceil(remainingMs as number)) : Infinity;
}
