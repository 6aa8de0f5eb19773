// The outside world of one crash test: it sends operations, retries them, and counts their effects.
import { clearTimeout, setTimeout } from 'node:timers';
import type { Answer } from './answer.ts';
import { describeError, tableFailed } from './errors.ts';
import { TIMEOUT_MS } from './fake-context.ts';
import { Invocation, type Invoke, type Script } from './invocation.ts';
import { inSentence } from './moments.ts';

export type Effects = Record<string, () => number | Promise<number>>;
export type Totals = Record<string, number>;
export type Ending = Answer | 'killed';

/** Well before the context's deadline, so that no early timeout turns a hang into an answer. */
const HANG_MS = TIMEOUT_MS / 2;
/** Nothing goes wrong in a retry, so one that fails this often will always fail. */
const MOST_RETRIES = 4;

export class Caller {
  /** The trial under way, for errors. Absent in a clean run. */
  moment: string | undefined;

  readonly #invoke: Invoke;
  readonly #effects: Effects;
  readonly #invocations: Invocation[] = [];
  #lastTotals: Totals | undefined;

  constructor(invoke: Invoke, effects: Effects) {
    this.#invoke = invoke;
    this.#effects = effects;
  }

  /** Makes one attempt, and leaves nothing of it running. */
  async attempt(key: string, script: Script = {}): Promise<{ ending: Ending; invocation: Invocation }> {
    const invocation = new Invocation(key, script);
    this.#invocations.push(invocation);
    const cause = this.moment
      ? "It may be waiting for a lock or a connection that a killed attempt holds: a killed attempt's finally never runs."
      : 'Look for a promise that never settles, or a callback that is never called.';
    let ending: Ending | undefined;
    try {
      ending = await this.#inTime(invocation.start(this.#invoke), 'The handler', cause);
    } finally {
      await invocation.stop();
      if (!ending) invocation.clearTimers(true);
    }
    // That is no fault of the handler's, and must not be reported as one.
    if (invocation.tableError && ending !== 'killed' && ending.isRetried)
      throw tableFailed(invocation.tableError);
    await invocation.endLeases();
    return { ending, invocation };
  }

  /** Retries for as long as a real caller would, given that the first attempt had this `ending`. */
  async finish(key: string, ending: Ending): Promise<Answer> {
    let last = ending;
    for (let retries = 0; ; retries++) {
      if (last !== 'killed' && (!last.isRetried || last.isUnknown || retries === MOST_RETRIES)) return last;
      last = (await this.attempt(key)).ending;
    }
  }

  /** What `work` adds to each total. */
  async count<T>(work: () => Promise<T>): Promise<{ added: Totals; result: T }> {
    const before = this.#lastTotals ?? (await this.#totals());
    const result = await work();
    const after = await this.#totals();
    this.#lastTotals = after;
    // Sums of fractions are not exact.
    const addedTo = (name: string): number =>
      Number((Number(after[name]) - Number(before[name])).toFixed(6)) + 0;
    return { added: Object.fromEntries(Object.keys(after).map((name) => [name, addedTo(name)])), result };
  }

  /** A dead attempt may have set a timer since it was stopped, when a socket answered. */
  clearTimers(): void {
    for (const invocation of this.#invocations) invocation.clearTimers();
  }

  async #totals(): Promise<Totals> {
    const totals: Totals = {};
    for (const [name, totalOf] of Object.entries(this.#effects)) {
      const subject = `The effect ${JSON.stringify(name)}`;
      const asked = (async () => totalOf())().catch((cause: unknown) => {
        throw new Error(`${subject} could not be counted. It threw ${describeError(cause)}`, { cause });
      });
      const total: unknown = await this.#inTime(asked, subject, 'It must give a running total.');
      if (!Number.isFinite(total)) {
        const got = typeof total === 'number' || total == null ? total : `a value of type ${typeof total}`;
        throw new TypeError(`${subject} must give a running total as a number, and gave ${got}.`);
      }
      totals[name] = total as number;
    }
    return totals;
  }

  async #inTime<T>(promise: Promise<T>, subject: string, advice: string): Promise<T> {
    const when = this.moment ? inSentence(this.moment) : 'in the clean run';
    let timer: NodeJS.Timeout | undefined;
    const hang = new Promise<never>((_, reject) => {
      const giveUp = (): void =>
        reject(new Error(`${subject} gave no answer in ${HANG_MS / 1000} s, ${when}. ${advice}`));
      timer = setTimeout(giveUp, HANG_MS);
    });
    try {
      return await Promise.race([promise, hang]);
    } finally {
      clearTimeout(timer);
    }
  }
}
