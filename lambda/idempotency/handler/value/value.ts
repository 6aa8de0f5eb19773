// The result policy that `step` and `once` share: every attempt gets the same value, or the same kept failure.
import type { Ending } from '../../protocol/attempt.ts';
import { log } from '../../protocol/log.ts';
import { IdempotencyError } from '../idempotency-error.ts';
import type { RetryOptions } from '../options.ts';
import { childContext } from '../run/enclosing.ts';
import type { Result } from '../run/result.ts';
import type { ResultPolicy, Run } from '../run/run.ts';
import { decode, encode } from './codec.ts';
import { verdictOn } from './failure.ts';
import { failureOf, payloadOfFailure } from './kept-failure.ts';

const BRANCH_ADVICE =
  ', and its failure is not kept: if the handler runs again, so does this step. If you go on to another step in its place, give it shouldRetry: false';

export function valuePolicy(options: RetryOptions): ResultPolicy {
  return {
    judge: (result, run) => ('value' in result ? 'store' : verdictOn(result.error, options, run)),
    isRejection: (result) => 'error' in result,
    serialise: (result, run) =>
      'value' in result ? payloadOfValue(result.value, run) : payloadOfFailure(result.error),
  };
}

function payloadOfValue(value: unknown, { engine, labels, logFields }: Run): ReturnType<typeof encode> {
  const losses: string[] = [];
  try {
    const payload = encode(value, (path, type) => losses.push(`${path} (${type})`));
    if (losses.length > 0 && engine.isFirstWarning(JSON.stringify(labels)))
      log('warn', `The result is kept as JSON, which empties or changes ${losses.join(', ')}`, logFields);
    return payload;
  } catch (error) {
    throw new Error(`${(error as Error).message}. Return nothing, or only the data that you need`);
  }
}

/** Calls `work` unless opening the run gave an `answer`. Gives what the caller gets, or throws it. */
export async function callOnce(
  run: Run,
  answer: Ending | undefined,
  context: object,
  work: (context: object) => unknown,
  options: RetryOptions,
): Promise<unknown> {
  let result: Result = { value: undefined };
  try {
    const call = (): unknown => work(childContext(context, run));
    if (!answer) result = { value: await (run.seam?.call ? run.seam.call(run, call) : call()) };
  } catch (error) {
    result = { error };
  }
  const ending = answer ?? (await run.close(result));
  if ('error' in result) logThrow(result.error, run, ending, options);
  if (!run.parent) await run.report(ending);

  if (ending.kind === 'refused') throw new IdempotencyError(ending.code, run.subject);
  if (ending.kind === 'replayed') return unbox(ending.response);
  const { value, payload } = run.snapshot ?? {};
  if ('error' in result && (run.verdict !== 'store' || payload instanceof Error)) throw result.error;
  // The function gave its value over a step that a timeout cut short. A retry may well give another.
  if (!payload) throw new Error(`${run.subject} has no result, because something inside it timed out.`);
  if (payload instanceof Error) return value;
  return unbox(JSON.parse(payload.json), 'error' in result ? { cause: result.error } : undefined);
}

function unbox(stored: unknown, options?: ErrorOptions): unknown {
  const failure = failureOf(stored, options);
  if (failure) throw failure;
  return decode(stored);
}

/** The caller may catch the error, or never await it, so this may be its only trace. */
function logThrow(error: unknown, run: Run, ending: Ending, { atMostOnce, shouldRetry }: RetryOptions): void {
  if (error instanceof IdempotencyError) return;
  const isGivenUp = run.verdict === 'unsure' && (ending.kind === 'given up' || ending.kind === 'unrecorded');
  let sequel = run.verdict === 'store' && !run.commits.committed ? ', and its failure is kept' : '';
  if (run.parent && isGivenUp && !atMostOnce && shouldRetry === undefined) sequel = BRANCH_ADVICE;
  log('warn', `${run.parent ? 'A step' : 'A once function'} threw${sequel}`, run.logFields, error);
}
