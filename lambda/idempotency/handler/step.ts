import type { Attempt, Run } from '../protocol/attempt.ts';
import { log } from '../protocol/log.ts';
import { modeOf } from '../protocol/protocol.ts';
import { stepPkOf } from '../store/keys.ts';
import { scopeOf, scopes } from './context.ts';
import { IdempotencyError } from './idempotency-error.ts';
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
  const result = startStep(context, label, run as (context: object) => unknown, options);
  // If nobody awaits the step, its error must neither vanish nor end the process before the key is settled.
  result.catch((error: unknown) => {
    const parent = scopes.get(context);
    const fields = { requestId: undefined, ...parent?.run?.attempt, step: parent && labelsOf(parent, label) };
    if (!(error instanceof IdempotencyError)) log('warn', 'A step threw', fields, error);
  });
  return result as Promise<TValue>;
}

async function startStep(
  context: object,
  label: string,
  run: (context: object) => unknown,
  options: unknown,
): Promise<unknown> {
  const parent = scopeOf(context, 'step');
  const { atMostOnce } = checked(options, { atMostOnce: FLAG }, { atMostOnce: false });
  checkStart(parent, label, run);
  let ended = (): void => {};
  parent.steps ??= new Map();
  parent.steps.set(label, new Promise((resolve) => (ended = resolve)));
  try {
    return await runStep(parent, label, atMostOnce, context, run);
  } catch (error) {
    parent.steps.delete(label);
    throw error;
  } finally {
    ended();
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
  const { ending, own } = called;
  // A step that has committed is not refused, but it can still throw the refusal of a step inside it.
  const threw = ending.kind !== 'replayed' && own && 'error' in own;
  const code = ending.kind === 'refused' ? ending.code : threw && scope.refusal;
  if (code === 'idempotency_outcome_unknown') root.stepUnknown = true;
  if (code && (!parent.refusal || (isGone(parent.refusal) && !isGone(code)))) parent.refusal = code;
  return resultOf(called, nameOf(label));
}

const labelsOf = (parent: Scope, label: string): string[] => [...(parent.within?.labels ?? []), label];
const nameOf = (label: string): string => `The step ${JSON.stringify(label)}`;
