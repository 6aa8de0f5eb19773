// The outside world of one crash test: it sends operations, retries them, and looks at their effects.
import { clearTimeout, setTimeout } from 'node:timers';
import type { Answer } from '../attempt/answer.ts';
import { Invocation, type Invoke, type Script } from '../attempt/invocation.ts';
import { TIMEOUT_MS } from '../fake-context.ts';
import { type Effects, subjectOf, type Totals } from '../fakes/effects.ts';
import { watchers } from '../fakes/scope.ts';
import { tableFailed } from '../report/errors.ts';
import { CLEAN_RUN } from './moments.ts';
import type { Observation } from './trial.ts';

export type Check = (answer: unknown, key: string) => unknown;
type Result = Answer | 'killed';

/** Well before the context's deadline, so that no early timeout turns a hang into an answer. */
const HANG_MS = TIMEOUT_MS / 2;
/** Nothing goes wrong in a retry, so one that fails this often will always fail. */
const MOST_RETRIES = 4;
const HELD_UP =
  "It may be waiting for a lock or a connection that a killed attempt holds: a killed attempt's finally never runs. " +
  "Make the lock or the pool anew inside invoke. To end a killed attempt's transaction in PostgreSQL, also give the " +
  'pool idle_in_transaction_session_timeout: 500.';

export class Caller {
  readonly effects: Effects;

  readonly #invoke: Invoke;
  readonly #check: Check | undefined;
  readonly #invocations: Invocation[] = [];
  /** The attempts that have not been stopped yet. */
  readonly #running = new Set<Invocation>();
  /** The trial under way, for errors. */
  #when = CLEAN_RUN;
  #lastTotals: Totals | undefined;
  #isCheckAPredicate = false;

  constructor(invoke: Invoke, effects: Effects, check: Check | undefined) {
    this.#invoke = invoke;
    this.effects = effects;
    this.#check = check;
    for (const service of effects.fakes.keys()) watchers.set(service, () => [...this.#running].at(-1));
  }

  /** Makes one attempt, and leaves nothing of it running. */
  async attempt(key: string, script: Script = {}): Promise<{ ending: Result; invocation: Invocation }> {
    const invocation = new Invocation(key, script, this.effects.fakes);
    this.#invocations.push(invocation);
    this.#running.add(invocation);
    const cause =
      this.#when === CLEAN_RUN
        ? 'Look for a promise that never settles, or a callback that is never called.'
        : HELD_UP;
    let ending: Result | undefined;
    try {
      ending = await this.#inTime(invocation.start(this.#invoke), 'The handler', cause);
    } finally {
      await invocation.stop();
      this.#running.delete(invocation);
      if (!ending) invocation.clearTimers(true);
    }
    // It could take effect in any later trial.
    if (invocation.activity.hasCallInFlight)
      throw new Error(`A call to a fake gave no answer, ${this.#when}. Its function must return or throw.`);
    // That is no fault of the handler's, and must not be reported as one.
    if (invocation.tableError && ending !== 'killed' && ending.isRetried)
      throw tableFailed(invocation.tableError);
    await invocation.claims.endLeases();
    return { ending, invocation };
  }

  /** Retries for as long as a real caller would, given that the first attempt had this `ending`. */
  async finish(key: string, ending: Result): Promise<Answer> {
    let last = ending;
    for (let retries = 0; ; retries++) {
      if (last !== 'killed' && (!last.isRetried || last.isUnknown || retries === MOST_RETRIES)) return last;
      last = (await this.attempt(key)).ending;
    }
  }

  /** Watches `send` make its attempts. `when` names the trial. */
  async observe(key: string, when: string, send: () => Promise<Answer[]>): Promise<Observation> {
    this.#when = when;
    const earlier = this.#invocations.length;
    const before = this.#lastTotals ?? (await this.#totals());
    const answers = await send();
    const after = await this.#totals();
    this.#lastTotals = after;
    // Sums of fractions are not exact.
    const addedTo = (name: string): number =>
      Number((Number(after[name]) - Number(before[name])).toFixed(6)) + 0;
    const added = Object.fromEntries(this.effects.names.map((name) => [name, addedTo(name)]));
    return { key, added, answers, attempts: this.#invocations.slice(earlier) };
  }

  /** Shows the user's `check` each of the answers, and gives its first objection. */
  async check(answers: Answer[], key: string): Promise<{ error: unknown } | undefined> {
    for (const { value, copy } of this.#check ? answers : []) {
      // It may call the handler or a fake, and that is no effect of the next trial.
      this.#lastTotals = undefined;
      const objection = await this.#inTime(
        this.#objectionTo(copy?.() ?? value, key),
        'check',
        'It must return or throw.',
      );
      if (objection) return objection;
    }
    return undefined;
  }

  /** A dead attempt may have set a timer since it was stopped, when a socket answered. */
  close(): void {
    for (const invocation of this.#invocations) invocation.clearTimers();
    for (const service of this.effects.fakes.keys()) watchers.delete(service);
  }

  async #objectionTo(answer: unknown, key: string): Promise<{ error: unknown } | undefined> {
    try {
      const result = await this.#check?.(answer, key);
      // A check that is written as a condition, and so never throws, must not pass everything.
      if (this.#when === CLEAN_RUN) this.#isCheckAPredicate = result === true;
      return this.#isCheckAPredicate && result === false ? { error: new Error('It gave false.') } : undefined;
    } catch (error) {
      return { error };
    }
  }

  async #totals(): Promise<Totals> {
    const totals: Totals = {};
    for (const name of this.effects.names)
      totals[name] = await this.#inTime(
        this.effects.count(name),
        subjectOf(name),
        'It must give a running total.',
      );
    return totals;
  }

  async #inTime<T>(promise: Promise<T>, subject: string, advice: string): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    const hang = new Promise<never>((_, reject) => {
      const giveUp = (): void =>
        reject(new Error(`${subject} gave no answer in ${HANG_MS / 1000} s, ${this.#when}. ${advice}`));
      timer = setTimeout(giveUp, HANG_MS);
    });
    try {
      return await Promise.race([promise, hang]);
    } finally {
      clearTimeout(timer);
    }
  }
}
