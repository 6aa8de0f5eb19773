// The operation with nothing going wrong. Every trial is compared with it, so if it proves nothing, the test fails.
import { randomUUID } from 'node:crypto';
import { inspect } from 'node:util';
import type { Outcome } from '../../lambda/wrap.ts';
import type { Answer } from '../attempt/answer.ts';
import type { Invocation } from '../attempt/invocation.ts';
import { type Trace, tagOf } from '../attempt/trace.ts';
import { describeError, notProtected } from '../report/errors.ts';
import { checkFailure, type Failure, mismatchesOf } from '../report/findings.ts';
import { errorOf } from '../report/report.ts';
import type { Caller } from './caller.ts';
import { CLEAN_RUN } from './moments.ts';
import type { Ending, Observation, Trial } from './trial.ts';

export interface CleanRun extends Ending {
  /** A key whose operation has finished. */
  key: string;
  /** What `invoke` gave for it. */
  value: unknown;
  trace: Trace;
  /** The tags of the steps and keys that are the same on every run. */
  steady: Set<string>;
  /** How long a plain total may go on changing after an attempt has been cut short. */
  lingerMs: number;
}

interface Sample extends Ending {
  seen: Observation;
  attempt: Invocation;
  durationMs: number;
}

const NO_FAULT: Trial = { moment: CLEAN_RUN, when: CLEAN_RUN, injections: [] };

/** It runs twice, to see what differs from one key to the next. */
export async function cleanRun(caller: Caller): Promise<CleanRun> {
  const first = await runOnce(caller, true);
  if (Object.values(first.added).every((count) => count === 0))
    throw new Error(
      `crashTest has nothing to check, because the clean run moved no total: ${Object.keys(first.added).join(', ')} ` +
        `stayed the same, and its status was ${first.status}. Each of "effects" must be a fake that the operation ` +
        'calls, or give a running total that it adds to.',
    );
  const second = await runOnce(caller, false);
  const [one, two] = [first, second].map(({ added, status }) => JSON.stringify({ ...added, status }));
  if (one !== two)
    throw new Error(
      `crashTest has nothing to compare with, because two clean runs differed: ${one} and then ${two}. Each key ` +
        'must start a new operation that does the same as the last, so make its ids from the key.',
    );
  const { status, added, seen, attempt } = second;
  const objection = await caller.check(seen.answers, seen.key);
  if (objection) throw findingsError(caller, second, [checkFailure(NO_FAULT, seen, objection.error)]);

  const { trace } = attempt;
  const earlier = new Set(first.attempt.trace.subjects.map(tagOf));
  const steady = new Set(trace.subjects.map(tagOf).filter((tag) => earlier.has(tag)));
  // Only a fake says when it is done. Any other call is given the time that the whole operation takes.
  const lingerMs = caller.effects.hasPlainTotal ? Math.min(first.durationMs, second.durationMs) : 0;
  return { key: seen.key, value: seen.answers[0]?.value, status, added, trace, steady, lingerMs };
}

async function runOnce(caller: Caller, isFirst: boolean): Promise<Sample> {
  const key = randomUUID();
  const startedAtMs = performance.now();
  const seen = await caller.observe(key, CLEAN_RUN, async () => [
    (await caller.attempt(key, { isLogged: isFirst })).ending as Answer,
  ]);
  const [answer, attempt] = [seen.answers[0] as Answer, seen.attempts[0] as Invocation];
  const durationMs = performance.now() - startedAtMs;
  const sample = { status: answer.status, added: seen.added, seen, attempt, durationMs };
  const mismatches = mismatchesOf(NO_FAULT, seen);
  if (mismatches.length > 0) throw findingsError(caller, sample, mismatches);
  expectSuccess(answer, attempt.outcomes);
  return sample;
}

/** An app's error handler has turned the cause into a response, and its body may be all that is left of it. */
function quoteBody(response: unknown): string {
  const { body, isBase64Encoded } = Object(response);
  if (typeof body !== 'string' || body === '' || isBase64Encoded) return '';
  return ` Its body was ${inspect(body, { maxStringLength: 400, breakLength: Infinity })}.`;
}

/** No trial is run, since each would only find the same. */
function findingsError({ effects }: Caller, { added, attempt }: Sample, failures: Failure[]): Error {
  const headline = 'This handler fails even when nothing goes wrong.';
  return errorOf(headline, failures, { effects, added, trace: attempt.trace });
}

function expectSuccess({ status, isRetried, value, error }: Answer, outcomes: Outcome[]): void {
  const failed = (how: string, cause?: unknown): Error =>
    new Error(
      `crashTest cannot check this handler, because the clean run failed. ${how}`,
      cause === undefined ? {} : { cause },
    );
  const refusal = outcomes.find(({ name, code }) => name === undefined && code)?.code;
  if (status === 'error') throw failed(`It threw ${describeError(error)}`, error);
  if (refusal) throw failed(`It was refused with ${refusal}.`);
  if (isRetried) throw failed(`It answered with ${status}, which a caller would retry.${quoteBody(value)}`);
  if (outcomes.some(({ kind }) => kind === 'ran')) return;
  if (outcomes.length === 0)
    throw notProtected(
      `no key reached wrap or once${typeof status === 'number' ? `, and it answered ${status}` : ''}`,
    );
  if (outcomes.every(({ kind }) => kind === 'replayed'))
    throw notProtected('it was a replay of an earlier key, and did not use the new one');
  throw failed('Its result was not recorded, so every retry would run it again.');
}
