// One run of a user's function, be it a handler, a step or a `once` function, and how it is brought to an end.
import type { Ending, HandlerResult, Run, ToJson } from '../protocol/attempt.ts';
import { stepsMs, type Timed } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { finish } from '../protocol/protocol.ts';
import type { Engine } from './engine.ts';

/** A result, and its JSON at the moment when it was given. There is none if it cannot be kept. */
export interface Snapshot {
  value: unknown;
  json: string | undefined;
}

export interface Scope extends Timed {
  engine: Engine;
  serialise(value: unknown): string | undefined;
  /** Turns a result's JSON into what is stored. */
  storeAs?: ((json: string) => ReturnType<ToJson>) | undefined;
  /** Absent for a request with no key, and for its steps. */
  run?: Run | undefined;
  /** For a step: the scope of the request or `once` call, and the labels that lead from it. */
  within?: { root: Scope; labels: readonly string[] };
  /** The function has returned or thrown. */
  ended: boolean;

  /** Settles when every `commit` so far has, to what went through. It never rejects. */
  committed?: Promise<Snapshot | undefined>;
  /** The steps that are running or have given a value, by label. The promises never reject. */
  steps?: Map<string, Promise<void>>;
  /** The deadline came before they had all ended. */
  stoppedWaiting?: boolean;
  /** What one of them threw. The function may have caught it, so it is remembered here. */
  refusal?: RefusalCode;

  // On a root only.
  /** Stands in for the key in `downstreamKey` when there is none. */
  nonce?: string;
  stepTookOver?: boolean;
  stepUnknown?: boolean;
}

/** No retry gets past these two, so a function may carry on without the step. */
export function isGone(code: RefusalCode): boolean {
  return code === 'idempotency_outcome_unknown' || code === 'idempotency_response_unavailable';
}

export function toStored({ storeAs }: Scope, json: string | undefined): ReturnType<ToJson> {
  return storeAs && json !== undefined ? storeAs(json) : json;
}

/** Waits for all that the function started, since Lambda freezes whatever is running when the handler answers. */
export async function drain(scope: Scope): Promise<void> {
  scope.ended = true;
  if (scope.steps) await waitForSteps(scope, scope.steps.values());
  if (scope.committed) await scope.committed;
}

/** Settles the key, once the function has ended. A step's refusal overrules its result. */
export async function settle(scope: Scope, result: HandlerResult): Promise<Ending> {
  await drain(scope);
  const { run, refusal } = scope;
  if (!run) return { kind: result.store ? 'ran' : 'freed' };

  const overruled = refusal && !(result.store && isGone(refusal));
  if (result.store && !overruled) return finish(run, result);
  const ending = await finish(run, {
    store: false,
    unsure: Boolean(refusal || scope.stoppedWaiting) || (!result.store && result.unsure),
    mayBeRunning: Boolean(scope.stoppedWaiting) || (!result.store && result.mayBeRunning),
  });
  // Any other ending comes from a commit, and that has the last word.
  const isLeft = ending.kind === 'freed' || ending.kind === 'unrecorded';
  return refusal && isLeft ? { kind: 'refused', code: refusal } : ending;
}

async function waitForSteps(scope: Scope, steps: Iterable<Promise<void>>): Promise<void> {
  const limitMs = stepsMs(scope);
  let timer: ReturnType<typeof setTimeout> | undefined;
  scope.stoppedWaiting = await new Promise<boolean>((resolve) => {
    if (limitMs < 2 ** 31) timer = setTimeout(() => resolve(true), limitMs);
    Promise.all(steps).then(() => resolve(false));
  });
  clearTimeout(timer);
  if (scope.stoppedWaiting && scope.run)
    log('warn', 'A step was still running at the deadline', scope.run.attempt);
}
