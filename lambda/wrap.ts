import type { LambdaContext } from './idempotency/handler/invocation.ts';
import { idempotency, type MiddyRequest } from './idempotency/http/middleware.ts';
import type { IdempotencyOptions, Unspecified } from './idempotency/http/options.ts';

export { commit } from './idempotency/handler/commit.ts';
export { downstreamKey } from './idempotency/handler/downstream-key.ts';
export { type IdempotencyMiddleware, idempotency } from './idempotency/http/middleware.ts';
export type { IdempotencyOptions } from './idempotency/http/options.ts';
export type { Refusal } from './idempotency/http/refusals.ts';
export { logMetrics } from './idempotency/protocol/metrics.ts';
export type { Outcome, RefusalCode } from './idempotency/protocol/outcome.ts';
export type { CommitWrite } from './idempotency/store/transaction.ts';

/**
 * Makes an async Lambda HTTP handler safe to retry: a POST or PATCH with an `Idempotency-Key` header runs
 * once, and every repeat gets the same response.
 */
export function wrap<TEvent = Unspecified, TResult = unknown, TContext = LambdaContext>(
  // biome-ignore lint/suspicious/noConfusingVoidType: the Handler types of @types/aws-lambda return it.
  handler: (event: TEvent, context: TContext, ...rest: Unspecified[]) => Promise<TResult> | TResult | void,
  options?: IdempotencyOptions<TEvent, NoInfer<TResult>>,
): (event: TEvent, context?: TContext, ...rest: unknown[]) => Promise<TResult> {
  if (typeof handler !== 'function')
    throw new TypeError('wrap takes the handler first: wrap(handler, options).');
  if (Symbol.for('aws.lambda.runtime.handler.streaming') in handler) {
    throw new TypeError('wrap cannot take a streaming handler: its response cannot be stored or replaced.');
  }
  const { before, after, onError } = idempotency<unknown>(options);

  // With one middleware, Middy's engine comes down to these lines. Calling the hooks directly adds no early
  // timeout and nothing to the cold start, and the handler gets the arguments that it would have got.
  return async (event, context, ...rest) => {
    const request: MiddyRequest = { event, context: context ?? {} };
    const early = await before(request);
    if (early !== undefined) return early as TResult;
    try {
      request.response = await handler(event, request.context as TContext, ...rest);
    } catch (error) {
      request.error = error;
      await onError(request);
      if (request.response === undefined) throw error;
      return request.response as TResult;
    }
    await after(request);
    return request.response as TResult;
  };
}
