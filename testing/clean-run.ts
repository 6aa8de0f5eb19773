// The operation with nothing going wrong. Every trial is compared with it, so if it proves nothing, the test fails.
import { randomUUID } from 'node:crypto';
import type { Outcome } from '../lambda/wrap.ts';
import type { Answer } from './answer.ts';
import type { Caller, Totals } from './caller.ts';
import { describeError, notProtected } from './errors.ts';
import { type Trace, tagOf } from './trace.ts';

export interface CleanRun {
  /** A key whose operation has finished. */
  key: string;
  status: Answer['status'];
  added: Totals;
  trace: Trace;
  /** The tags of the steps and keys that are the same on every run. */
  steady: Set<string>;
}

/** It runs twice, to see what differs from one key to the next. */
export async function cleanRun(caller: Caller): Promise<CleanRun> {
  const first = await runOnce(caller, true);
  if (Object.values(first.added).every((count) => count === 0))
    throw new Error(
      `crashTest has nothing to check, because the clean run moved no total: ${Object.keys(first.added).join(', ')} ` +
        `stayed the same, and its status was ${first.status}. Each of "effects" must give a running total that ` +
        'the operation adds to.',
    );
  const second = await runOnce(caller, false);
  const [one, two] = [first, second].map(({ added, status }) => JSON.stringify({ ...added, status }));
  if (one !== two)
    throw new Error(
      `crashTest has nothing to compare with, because two clean runs differed: ${one} and then ${two}. Each key ` +
        'must start a new operation that does the same as the last, so make its ids from the key.',
    );
  const earlier = new Set(first.trace.subjects.map(tagOf));
  return { ...second, steady: new Set(second.trace.subjects.map(tagOf).filter((tag) => earlier.has(tag))) };
}

async function runOnce(caller: Caller, isFirst: boolean): Promise<Omit<CleanRun, 'steady'>> {
  const key = randomUUID();
  const { added, result } = await caller.count(() => caller.attempt(key, { isLogged: isFirst }));
  const answer = result.ending as Answer;
  check(answer, result.invocation.outcomes);
  return { key, status: answer.status, added, trace: result.invocation.trace };
}

function check({ status, isRetried, error }: Answer, outcomes: Outcome[]): void {
  const failed = (how: string, cause?: unknown): Error =>
    new Error(
      `crashTest cannot check this handler, because the clean run failed. ${how}`,
      cause === undefined ? {} : { cause },
    );
  const refusal = outcomes.find(({ name, code }) => name === undefined && code)?.code;
  if (status === 'error') throw failed(`It threw ${describeError(error)}`, error);
  if (refusal) throw failed(`It was refused with ${refusal}.`);
  if (isRetried) throw failed(`It answered with ${status}, which a caller would retry.`);
  if (outcomes.some(({ kind }) => kind === 'ran')) return;
  if (outcomes.length === 0) throw notProtected('no key reached wrap or once');
  if (outcomes.every(({ kind }) => kind === 'replayed'))
    throw notProtected('it was a replay of an earlier key, and did not use the new one');
  throw failed('Its result was not recorded, so every retry would run it again.');
}
