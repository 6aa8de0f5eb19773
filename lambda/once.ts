// `once` as users get it: its types, and Middy's signs of a timeout, which the engine does not know.
import type { LambdaContext } from './idempotency/handler/context.ts';
import { createOnce, type OnceOptions } from './idempotency/handler/once.ts';
import type { IfChanged, Kept } from './idempotency/handler/value/returned.ts';
import { isEarlyTimeout, watchSignal } from './idempotency/http/lambda/early-timeout.ts';

/**
 * Guards a function of anything against repeats: a queue's message, an event, a scheduled job. It runs once for
 * each key, and every repeat gets its result, which is kept as a step's is. Pass Lambda's context as the second
 * argument: without one, a crash is assumed after 60 seconds. Refusals are thrown as `IdempotencyError`.
 *
 * @example
 * export const handler = once(
 *   (order: { id: string }, context) => shipOrder(order.id, downstreamKey(context, 'ship')),
 *   { name: 'ship', key: (order) => order.id },
 * );
 */
export function once<
  TInput,
  TResult,
  TContext = LambdaContext,
  TRest extends unknown[] = [],
  TThis = unknown,
>(
  this: IfChanged<TResult>,
  work: (this: TThis, input: TInput, context: TContext, ...rest: TRest) => TResult | Promise<TResult>,
  options: OnceOptions<TInput, TContext>,
): (
  this: TThis,
  input: TInput,
  ...rest: [] extends TRest ? [context?: TContext, ...rest: TRest] : [context: TContext, ...rest: TRest]
) => Promise<Kept<TResult>>;
/**
 * Guards a function of anything against repeats: a queue's message, an event, a scheduled job. It runs once for
 * each key, and every repeat gets its result, which is kept as a step's is. Pass Lambda's context as the second
 * argument: without one, a crash is assumed after 60 seconds. Refusals are thrown as `IdempotencyError`.
 *
 * @example
 * export const handler = once(
 *   (order: { id: string }, context) => shipOrder(order.id, downstreamKey(context, 'ship')),
 *   { name: 'ship', key: (order) => order.id },
 * );
 */
export function once<
  TInput,
  TResult,
  TContext = LambdaContext,
  TRest extends unknown[] = [],
  TThis = unknown,
>(
  work: (this: TThis, input: TInput, context: TContext, ...rest: TRest) => TResult | Promise<TResult>,
  options: OnceOptions<TInput, TContext>,
): (
  this: TThis,
  input: TInput,
  ...rest: [] extends TRest ? [context?: TContext, ...rest: TRest] : [context: TContext, ...rest: TRest]
) => Promise<TResult>;
export function once(
  work: (...args: unknown[]) => unknown,
  options: OnceOptions,
): (input: unknown, context?: LambdaContext, ...rest: unknown[]) => Promise<unknown> {
  return createOnce(work, options, { isError: isEarlyTimeout, watch: watchSignal });
}
