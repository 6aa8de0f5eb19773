import { isFunction, isObject } from '../lambda/idempotency/handler/options.ts';
import { Caller } from './caller.ts';
import { cleanRun } from './clean-run.ts';
import type { FakeContext } from './fake-context.ts';
import { type Failure, failuresOf } from './findings.ts';
import { messageOf } from './report.ts';
import { watchingTimers } from './timers.ts';
import { trialsOf } from './trials.ts';

/**
 * What `crashTest` takes.
 *
 * @example
 * const options: CrashTestOptions = {
 *   invoke: (key, context) => ship({ orderId: key }, context),
 *   effects: { parcels: () => parcels.length },
 * };
 */
export interface CrashTestOptions {
  /** Sends one operation under `key`, passes `context` on, and gives the answer. One key is always one request. */
  invoke: (key: string, context: FakeContext) => unknown;
  /** For each thing that the operation does, a function that gives how often it has been done so far. */
  effects: Record<string, () => number | Promise<number>>;
}

/**
 * What a `crashTest` that passes gives.
 *
 * @example
 * const { unknown }: CrashTestResult = await crashTest({ invoke, effects });
 * expect(unknown).toBe(0);
 */
export interface CrashTestResult {
  /** How many trials were run. */
  trials: number;
  /** How many of them ended with an unknown outcome under `atMostOnce`, where an effect may be missing. */
  unknown: number;
}

/**
 * Finds out whether your handler is safe to retry. It kills the handler just before and just after each of this
 * package's DynamoDB calls and retries it; it also loses replies and sends duplicates. It rejects if an effect then
 * happens more or less often than in a clean run, and its message says which helper to use.
 *
 * It needs a local database, such as `startDynamoDB` gives. The effects really happen, many times, so use fakes.
 *
 * @example
 * await crashTest({
 *   invoke: (key, context) => handler(postOrder(key), context),
 *   effects: { emails: () => sendMail.mock.calls.length, orders: countOrders },
 * });
 */
export async function crashTest(options: CrashTestOptions): Promise<CrashTestResult> {
  checkOptions(options);
  const caller = new Caller(options.invoke, options.effects);
  return watchingTimers(() => runTrials(caller).finally(() => caller.clearTimers()));
}

/** One at a time, because all of them add to the same totals. */
async function runTrials(caller: Caller): Promise<CrashTestResult> {
  const clean = await cleanRun(caller);
  const trials = trialsOf(clean);
  const failures: Failure[] = [];
  let unknown = 0;
  for (const trial of trials) {
    caller.moment = trial.moment;
    const { added, result: answers } = await caller.count(() => trial.run(caller));
    if (answers.some(({ isUnknown }) => isUnknown)) unknown++;
    failures.push(...failuresOf(clean, trial, added, answers));
  }
  if (failures.length === 0) return { trials: trials.length, unknown };
  const error = new Error(messageOf(failures, trials.length, clean.trace.subjects));
  throw Object.assign(error, { findings: failures.map(({ finding }) => finding) });
}

function checkOptions(options: unknown): void {
  const fail = (fault: string): never => {
    throw new TypeError(
      `crashTest ${fault}. Call it as crashTest({ invoke: (key, context) => handler(eventWith(key), context), ` +
        'effects: { emails: () => sent.length } }).',
    );
  };
  if (!isObject(options)) fail('takes one object');
  const { invoke, effects, ...others } = options as CrashTestOptions;
  for (const name of Object.keys(others)) fail(`has no option "${name}"`);
  if (!isFunction(invoke)) fail('needs "invoke", a function');
  if (!isObject(effects) || Object.keys(effects).length === 0)
    fail('needs "effects", with at least one function');
  for (const [name, total] of Object.entries(effects))
    if (!isFunction(total))
      fail(`needs a function for the effect "${name}", so that it can ask for the total again`);
}
