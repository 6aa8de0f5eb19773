import { isFunction, isObject, type Unspecified } from '../lambda/idempotency/handler/options.ts';
import { watchingTimers } from './attempt/timers.ts';
import type { FakeContext } from './fake-context.ts';
import { Effects } from './fakes/effects.ts';
import { checkFailure, type Failure, failuresOf } from './report/findings.ts';
import { errorOf } from './report/report.ts';
import { Caller, type Check } from './trials/caller.ts';
import { cleanRun } from './trials/clean-run.ts';
import type { Trial } from './trials/trial.ts';
import { runTrial, sequelsOf, trialsOf } from './trials/trials.ts';

/** What `fakeService` gives. One that is imported from a mocked module has the real function's type, with no `calls`. */
type Fake = (...args: never) => PromiseLike<unknown>;

/**
 * What `crashTest` takes.
 *
 * @example
 * const options: CrashTestOptions = {
 *   invoke: (key, context) => ship({ orderId: key }, context),
 *   effects: { parcels: bookCourier, labels: () => labels.length },
 * };
 */
export interface CrashTestOptions<TAnswer = Unspecified> {
  /**
   * Sends one operation under `key`, passes `context` on, and gives the answer. One key is always one request.
   * The answer may be a web `Response`, whose body is then read to its end.
   */
  invoke: (key: string, context: FakeContext) => TAnswer;
  /**
   * For each thing that the operation does: a fake from `fakeService`, a list of fakes that are alternatives, or a
   * function that gives how often it has been done so far.
   */
  effects: Record<string, Fake | readonly Fake[] | (() => number | Promise<number>)>;
  /** Throws if the final answer is untrue. It gets the clean run's, and each trial's that has the same status. */
  check?: ((answer: Awaited<TAnswer>, key: string) => unknown) | undefined;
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
 * Finds out whether your handler is safe to retry. It kills the handler just before and just after each call to a
 * fake, and each of this package's DynamoDB calls, and retries it. It also makes fakes time out and turn calls away,
 * loses replies and sends duplicates. It rejects if an effect then happens more or less often than in a clean run,
 * and its message says what to change.
 *
 * It needs a local database, such as `startDynamoDB` gives. The effects really happen, many times, so use fakes.
 *
 * @example
 * await crashTest({
 *   invoke: (key, context) => handler(postOrder(key), context),
 *   effects: { payments: [chargeCard, chargeWallet], emails: sendMail, orders: countOrders },
 *   check: async (response) => expect(await findOrder(JSON.parse(response.body).id)).toBeDefined(),
 * });
 */
export async function crashTest<TAnswer = Unspecified>(
  options: CrashTestOptions<TAnswer>,
): Promise<CrashTestResult> {
  checkOptions(options);
  const caller = new Caller(options.invoke, new Effects(options.effects), options.check as Check | undefined);
  return watchingTimers(() => runTrials(caller).finally(() => caller.close()));
}

/** One at a time, because all of them add to the same totals. */
async function runTrials(caller: Caller): Promise<CrashTestResult> {
  const clean = await cleanRun(caller);
  const failures: Failure[] = [];
  const result = { trials: 0, unknown: 0 };
  async function run(trial: Trial): Promise<void> {
    const seen = await runTrial(caller, clean, trial);
    result.trials++;
    if (seen.answers.some(({ isUnknown }) => isUnknown)) result.unknown++;
    failures.push(...failuresOf(clean, trial, seen));
    const usual = seen.answers.filter(({ status }) => status === clean.status);
    const objection = await caller.check(usual, seen.key);
    if (objection) failures.push(checkFailure(trial, seen, objection.error));
    for (const sequel of sequelsOf(clean, trial, seen)) await run(sequel);
  }
  for (const trial of trialsOf(clean)) await run(trial);

  if (failures.length === 0) return result;
  const failed = new Set(failures.map(({ trial }) => trial)).size;
  const headline = `This handler is not safe to retry: ${failed} of ${result.trials} trials failed.`;
  throw errorOf(headline, failures, { ...clean, effects: caller.effects });
}

function checkOptions(options: unknown): void {
  const fail = (fault: string): never => {
    throw new TypeError(
      `crashTest ${fault}. Call it as crashTest({ invoke: (key, context) => handler(eventWith(key), context), ` +
        'effects: { emails: fakeMailer } }).',
    );
  };
  if (!isObject(options)) fail('takes one object');
  const { invoke, effects, check, ...others } = options as CrashTestOptions;
  for (const name of Object.keys(others)) fail(`has no option "${name}"`);
  if (!isFunction(invoke)) fail('needs "invoke", a function');
  if (!isObject(effects) || Object.keys(effects).length === 0)
    fail('needs "effects", with at least one fake or function');
  if (check !== undefined && !isFunction(check)) fail('takes a function as "check"');
}
