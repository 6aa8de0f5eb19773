import { log } from '../protocol/log.ts';
import { IdempotencyError } from './idempotency-error.ts';
import {
  FLAG,
  isFunction,
  isText,
  parseOptions,
  type RetryOptions,
  type Rule,
  SHOULD_RETRY,
} from './options.ts';
import { runOf } from './run/enclosing.ts';
import type { Run } from './run/run.ts';
import type { IfChanged, Kept } from './value/returned.ts';
import { callOnce, valuePolicy } from './value/value.ts';

/**
 * The options of `step`.
 *
 * @example
 * const mail: StepOptions = { atMostOnce: true, shouldRetry: (error) => error.name === 'Throttling' };
 */
export interface StepOptions extends RetryOptions {}

const RULES: Record<keyof StepOptions, Rule> = { atMostOnce: FLAG, shouldRetry: SHOULD_RETRY };

/**
 * Stores the result of one part of a handler, so that a retry skips that part and gets the same result.
 * A crash in the middle of a step still runs it again: use `commit`, `downstreamKey` or `atMostOnce` for its effect.
 *
 * `work` gets a context of the step's own. Its result is kept as JSON, along with any Set, Map, BigInt or bytes,
 * so a Date comes back as text. Where a request would be refused, the step throws an `IdempotencyError`.
 *
 * @example
 * const charge = await step(context, 'charge', (ctx) => chargeCard(downstreamKey(ctx, 'charge')));
 * await step(context, 'receipt', () => sendReceipt(charge.id), { atMostOnce: true });
 */
export function step<TContext extends object, TValue>(
  this: IfChanged<TValue>,
  context: TContext,
  label: string,
  work: (context: TContext) => TValue | Promise<TValue>,
  options?: StepOptions,
): Promise<Kept<TValue>>;
/**
 * Stores the result of one part of a handler, so that a retry skips that part and gets the same result.
 * A crash in the middle of a step still runs it again: use `commit`, `downstreamKey` or `atMostOnce` for its effect.
 *
 * @example
 * const charge = await step(context, 'charge', (ctx) => chargeCard(downstreamKey(ctx, 'charge')));
 * await step(context, 'receipt', () => sendReceipt(charge.id), { atMostOnce: true });
 */
export function step<TContext extends object, TValue>(
  context: TContext,
  label: string,
  work: (context: TContext) => TValue | Promise<TValue>,
  options?: StepOptions,
): Promise<TValue>;
export function step(
  context: object,
  label: string,
  work: (context: object) => unknown,
  options?: StepOptions,
): Promise<unknown> {
  let parent: Run | undefined;
  let value: Promise<unknown>;
  try {
    parent = runOf(context, 'step', label);
    const settings = parseOptions<StepOptions>(options, RULES, {});
    checkStart(parent, label, work);
    value = parent.step(label, valuePolicy(settings), async (run) =>
      callOnce(run, await run.openStep(label, settings.atMostOnce ?? false), context, work, settings),
    );
  } catch (error) {
    const step = parent && [...parent.labels, label];
    if (!(error instanceof IdempotencyError))
      log('warn', 'A step threw', { requestId: undefined, ...parent?.logFields, step }, error);
    value = Promise.reject(error);
  }
  // If nobody awaits the step, its error must not end the process before the key is settled. It has been logged.
  value.catch(() => {});
  return value;
}

function checkStart({ engine: { mode, settings } }: Run, label: unknown, work: unknown): void {
  if (!isText(label) || !isFunction(work))
    throw new TypeError(
      "step takes a context, a label and a function: step(context, 'charge', (ctx) => ...).",
    );
  if (mode.opensWith !== 'claim')
    throw new TypeError(`step needs a claim, which concurrency: '${settings.concurrency}' does not take.`);
}
