import type { Attempt, Run } from '../protocol/attempt.ts';
import { log } from '../protocol/log.ts';
import { modeOf } from '../protocol/protocol.ts';
import { stepPkOf } from '../store/keys.ts';
import { scopeOf } from './context.ts';
import { checked, FLAG, isFunction, isText } from './options.ts';
import { isGone, type Scope } from './scope.ts';
import { call, resultOf, serialiseValue } from './value.ts';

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
  run: (context: TContext) => TValue | Promise<TValue>,
  options?: StepOptions,
): Promise<TValue> {
  try {
    const parent = scopeOf(context, 'step');
    const { atMostOnce } = checked(options, { atMostOnce: FLAG }, { atMostOnce: false });
    checkStart(parent, label, run);
    let ended = (): void => {};
    // Before it runs, so that the label is taken even for what `run` does at once.
    parent.steps = (parent.steps ?? new Map()).set(label, new Promise<void>((resolve) => (ended = resolve)));
    const result = runStep(parent, label, atMostOnce, context, run as (context: object) => unknown);
    // This also keeps a step that nobody awaits from ending the process before the key is settled.
    result.then(ended, (error: unknown) => {
      parent.steps?.delete(label);
      if (parent.ended) {
        const fields = { requestId: undefined, ...parent.run?.attempt, step: labelsOf(parent, label) };
        log('warn', 'A step failed after its parent had ended', fields, error);
      }
      ended();
    });
    return result as Promise<TValue>;
  } catch (error) {
    return Promise.reject(error);
  }
}

function checkStart(parent: Scope, label: unknown, run: unknown): void {
  if (!isText(label) || !isFunction(run)) {
    throw new TypeError(
      "step takes a context, a label and a function: step(context, 'charge', (ctx) => ...).",
    );
  }
  const { mode, settings } = parent.engine;
  if (mode.opensWith !== 'claim') {
    throw new TypeError(`step needs a claim, which concurrency: '${settings.concurrency}' does not take.`);
  }
  if (parent.ended)
    throw new Error(`${nameOf(label)} did not start, because its parent has ended. Await it.`);
  if (parent.steps?.has(label)) {
    throw new TypeError(
      `${nameOf(label)} has already started in this attempt. Give each step its own label.`,
    );
  }
}

async function runStep(
  parent: Scope,
  label: string,
  atMostOnce: boolean,
  context: object,
  run: (context: object) => unknown,
): Promise<unknown> {
  const { engine, remainingMs } = parent;
  const root = parent.within?.root ?? parent;
  const labels = labelsOf(parent, label);
  const scope: Scope = {
    engine,
    remainingMs,
    serialise: serialiseValue,
    within: { root, labels },
    ended: false,
  };
  const attemptUnder = ({ attempt, claim }: Run): Attempt => ({
    ...attempt,
    pk: stepPkOf(attempt.pk, label),
    step: labels,
    mode: modeOf('step', { ...engine.settings, atMostOnce }),
    life: claim,
  });

  const called = await call(scope, parent.run && attemptUnder(parent.run), context, run, parent);
  if (scope.run?.tookOver) root.stepTookOver = true;
  if (called.ending.kind === 'refused') {
    const { code } = called.ending;
    if (code === 'idempotency_outcome_unknown') root.stepUnknown = true;
    if (!parent.refusal || (isGone(parent.refusal) && !isGone(code))) parent.refusal = code;
  }
  return resultOf(called, nameOf(label));
}

const labelsOf = (parent: Scope, label: string): string[] => [...(parent.within?.labels ?? []), label];
const nameOf = (label: string): string => `The step ${JSON.stringify(label)}`;
