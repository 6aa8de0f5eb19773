import { log } from '../protocol/log.ts';
import { runOf } from './enclosing.ts';
import { IdempotencyError } from './idempotency-error.ts';
import { checked, FLAG, isFunction, isText } from './options.ts';
import type { Run } from './run.ts';
import { callOnce, VALUE_DOOR } from './value.ts';

export interface StepOptions {
  /** After a crash or a throw, later attempts get an `IdempotencyError` instead of running it. Default: false. */
  atMostOnce?: boolean | undefined;
}

/**
 * Runs one part of a handler once, so that a retry resumes where the last attempt stopped. Its result is kept
 * as JSON, and every attempt gets that value. `run` gets a context of the step's own, for `commit`,
 * `downstreamKey` and nested steps. Where a request would be refused, it throws an `IdempotencyError`.
 */
export function step<TContext extends object, TValue>(
  context: TContext,
  label: string,
  work: (context: TContext) => TValue | Promise<TValue>,
  options?: StepOptions,
): Promise<TValue> {
  let parent: Run | undefined;
  async function start(): Promise<unknown> {
    parent = runOf(context, 'step');
    const { atMostOnce } = checked(options, { atMostOnce: FLAG }, { atMostOnce: false });
    if (!isText(label) || !isFunction(work))
      throw new TypeError(
        "step takes a context, a label and a function: step(context, 'charge', (ctx) => ...).",
      );
    const { mode, settings } = parent.engine;
    if (mode.opensWith !== 'claim')
      throw new TypeError(`step needs a claim, which concurrency: '${settings.concurrency}' does not take.`);
    return parent.step(label, VALUE_DOOR, async (run) =>
      callOnce(run, await run.openStep(label, atMostOnce), context, (own) => work(own as TContext)),
    );
  }
  const value = start();
  // If nobody awaits the step, its error must neither vanish nor end the process before the key is settled.
  value.catch((error: unknown) => {
    const step = parent && [...(parent.fields.step ?? []), label];
    if (!(error instanceof IdempotencyError))
      log('warn', 'A step threw', { requestId: undefined, ...parent?.fields, step }, error);
  });
  return value as Promise<TValue>;
}
