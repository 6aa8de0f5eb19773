// What `step` and `once` share: running a function under a key, and giving every attempt the same value.
import type { Attempt, Ending } from '../protocol/attempt.ts';
import { begin } from '../protocol/protocol.ts';
import { MAX_JSON_BYTES } from '../protocol/record.ts';
import { standIn } from './context.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import { IdempotencyError } from './idempotency-error.ts';
import { jsonOf } from './json.ts';
import { type Scope, type Snapshot, settle } from './scope.ts';

/** The value is boxed, so that `undefined` comes back as `undefined`. */
export function serialiseValue(value: unknown): string | undefined {
  if (typeof value === 'function' || typeof value === 'symbol') return undefined;
  const json = jsonOf({ value }, value);
  return json && Buffer.byteLength(json) <= MAX_JSON_BYTES ? json : undefined;
}

export interface Called {
  ending: Ending;
  /** How the function itself ended, if it ran. */
  own?: Snapshot | { error: unknown };
}

/** With no `attempt` there is no key, and the function just runs. `parent` is the scope that started a step. */
export async function call(
  scope: Scope,
  attempt: Attempt | undefined,
  context: object,
  run: (context: object) => unknown,
  parent?: Scope,
): Promise<Called> {
  const start = attempt && (await begin(attempt));
  if (start && start.kind !== 'run') return { ending: start };
  scope.run = start;
  let started = false;
  let own: Snapshot;
  try {
    if (parent?.stoppedWaiting) throw new Error('The step did not start, because its parent has ended.');
    started = true;
    const value = await run(standIn(context, scope));
    own = { value, json: serialiseValue(value) };
  } catch (error) {
    return {
      ending: await settle(scope, { store: false, unsure: started, mayBeRunning: isEarlyTimeout(error) }),
      own: { error },
    };
  }
  const ending = await settle(scope, { store: true, toJson: () => own.json });
  return { ending, own: (await scope.committed) ?? own };
}

/** Gives what the caller of `step` or `once` gets, or throws it. `subject` names the call in an error. */
export function resultOf({ ending, own }: Called, subject: string): unknown {
  if (ending.kind === 'refused') throw new IdempotencyError(ending.code, subject);
  if (ending.kind === 'replayed') return Object(ending.response).value;
  if (!own || 'error' in own) throw own?.error;
  return own.json === undefined ? own.value : JSON.parse(own.json).value;
}
