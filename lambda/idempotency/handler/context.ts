// What is read from Lambda's context.

/**
 * The part of Lambda's context that is read. Without it, a crash is assumed after 60 seconds.
 *
 * @example
 * const createRefund = async (event: { body: string }, context: LambdaContext) =>
 *   ({ statusCode: 201, body: downstreamKey(context, 'refund') });
 */
export interface LambdaContext {
  awsRequestId?: string;
  getRemainingTimeInMillis?(): number;
}

/** Whole milliseconds to the deadline, or Infinity if there is none. */
export function remainingMsOf(context: LambdaContext): number {
  const remainingMs = context.getRemainingTimeInMillis?.();
  return Number.isFinite(remainingMs) ? Math.max(0, Math.ceil(remainingMs as number)) : Infinity;
}

/** A durable function enters its handler again after every wait, and would then meet its own claim. */
export function isDurable(context: object): boolean {
  return Symbol.for('@aws/durable-execution-sdk-js/durable-context') in context;
}
