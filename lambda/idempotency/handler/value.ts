// The door that `step` and `once` share: every attempt gets the same value.
import type { Ending } from '../protocol/attempt.ts';
import { MAX_JSON_BYTES } from '../protocol/record.ts';
import { standIn } from './enclosing.ts';
import { IdempotencyError } from './idempotency-error.ts';
import { jsonOf } from './json.ts';
import type { Door, Result, Run } from './run.ts';

export const VALUE_DOOR: Door = {
  judge: (result) => ('value' in result ? 'store' : 'unsure'),
  serialise(value) {
    if (typeof value === 'function' || typeof value === 'symbol') return undefined;
    // The value is boxed, so that `undefined` comes back as `undefined`.
    const json = jsonOf({ value }, value);
    return json && Buffer.byteLength(json) <= MAX_JSON_BYTES ? json : undefined;
  },
};

/** Calls `work` unless opening the run gave an `answer`. Gives what the caller gets, or throws it. */
export async function callOnce(
  run: Run,
  answer: Ending | undefined,
  context: object,
  work: (context: object) => unknown,
): Promise<unknown> {
  let result: Result = { value: undefined };
  try {
    if (!answer) result = { value: await work(standIn(context, run)) };
  } catch (error) {
    result = { error };
  }
  const ending = answer ?? (await run.close(result));
  if (!run.parent) await run.report(ending);

  if (ending.kind === 'refused') {
    const { step, name } = run.fields;
    const subject = step ? `The step ${JSON.stringify(step.at(-1))}` : `The call of "${name}"`;
    throw new IdempotencyError(ending.code, subject);
  }
  if (ending.kind === 'replayed') return Object(ending.response).value;
  if ('error' in result) throw result.error;
  return run.kept?.json === undefined ? run.kept?.value : JSON.parse(run.kept.json).value;
}
