import type { LambdaContext } from './idempotency/handler/context.ts';
import type { Unspecified } from './idempotency/handler/options.ts';
import { wrapBuffered } from './idempotency/http/lambda/buffered.ts';
import type { IdempotencyOptions } from './idempotency/http/options.ts';
import type { StreamedResponse } from './idempotency/http/response.ts';
import { STREAMING } from './idempotency/http/stream/runtime.ts';
import { wrapStreaming } from './idempotency/http/stream/streaming.ts';

export { commit } from './idempotency/handler/commit.ts';
// A project that emits declarations must be able to name the type of a wrapped handler.
export type { LambdaContext } from './idempotency/handler/context.ts';
export { downstreamKey } from './idempotency/handler/downstream-key.ts';
export { IdempotencyError } from './idempotency/handler/idempotency-error.ts';
export type { OnceOptions } from './idempotency/handler/once.ts';
export { type StepOptions, step } from './idempotency/handler/step.ts';
export { type IdempotencyMiddleware, idempotency } from './idempotency/http/lambda/middy.ts';
export type { IdempotencyOptions } from './idempotency/http/options.ts';
export type { Refusal } from './idempotency/http/refusals.ts';
export { logMetrics } from './idempotency/protocol/metrics.ts';
export type { Outcome, RefusalCode } from './idempotency/protocol/outcome.ts';
export type { CommitWrite } from './idempotency/store/transaction.ts';
export { once } from './once.ts';

/** `NoInfer`, which TypeScript has only from 5.4. */
type Given<T> = [T][T extends unknown ? 0 : never];

/** Nothing fits it unless the second parameter is typed as Lambda's stream, so any other handler is a buffered one. */
type IfStream<TStream> = 0 extends 1 & TStream
  ? never
  : [TStream] extends [{ setContentType: unknown }]
    ? unknown
    : never;

/**
 * Runs a streaming Lambda handler once for each key. The first caller gets its bytes as they are written, and every
 * repeat of the `Idempotency-Key` gets the same bytes without running it. If it throws or its stream is destroyed,
 * the retry runs it again.
 *
 * @example
 * export const handler = wrap(
 *   awslambda.streamifyResponse(async (event, stream) => {
 *     const head = { statusCode: 200, headers: { 'Content-Type': 'text/plain' } };
 *     await pipeline(askModel(event.body), awslambda.HttpResponseStream.from(stream, head));
 *   }),
 *   { org: 'my-shop' },
 * );
 */
export function wrap<TEvent = Unspecified, TResult = unknown, TStream = unknown, TContext = LambdaContext>(
  handler: ((event: TEvent, stream: TStream, context: TContext) => Promise<TResult> | TResult) &
    IfStream<TStream>,
  options?: IdempotencyOptions<TEvent, StreamedResponse>,
): (event: TEvent, stream: TStream, context: TContext) => Promise<TResult>;
/**
 * Guards a Lambda HTTP handler against repeats: a POST or PATCH with an `Idempotency-Key` header runs once,
 * and every repeat within 24 hours gets the same response. If the handler throws, answers with a 5xx or crashes,
 * the retry runs it again; `commit`, `downstreamKey`, `step` and `atMostOnce` make it safe to retry.
 *
 * @example
 * export const handler = wrap(async () => ({ statusCode: 201, body: crypto.randomUUID() }), { org: 'my-shop' });
 */
export function wrap<TEvent = Unspecified, TResult = unknown, TContext = LambdaContext, TThis = unknown>(
  handler: (
    this: TThis,
    event: TEvent,
    context: TContext,
    ...rest: Unspecified[]
    // biome-ignore lint/suspicious/noConfusingVoidType: the Handler types of @types/aws-lambda return it.
  ) => Promise<TResult> | TResult | void,
  options?: IdempotencyOptions<TEvent, Given<TResult>>,
): (this: TThis, event: TEvent, context?: TContext, ...rest: unknown[]) => Promise<TResult>;
export function wrap(handler: (...args: Unspecified[]) => unknown, options?: IdempotencyOptions): unknown {
  if (typeof handler !== 'function')
    throw new TypeError('wrap takes the handler first: wrap(handler, options).');
  return (STREAMING in handler ? wrapStreaming : wrapBuffered)(handler, options);
}
