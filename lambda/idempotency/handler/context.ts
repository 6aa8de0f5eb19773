// What is read from Lambda's context.

/** The part of Lambda's context that is read. Without it, the lease is 60 seconds. */
export interface LambdaContext {
  awsRequestId?: string;
  getRemainingTimeInMillis?(): number;
}

/** Whole milliseconds to the deadline, or Infinity if there is none. */
export function remainingMsOf(context: LambdaContext): number {
  const remainingMs = context.getRemainingTimeInMillis?.();
  return Number.isFinite(remainingMs) ? Math.max(0, Math.ceil(remainingMs as number)) : Infinity;
}
