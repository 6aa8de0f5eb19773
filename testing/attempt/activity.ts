// What is still going on in an attempt, and when it has come to rest.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import { countdown } from '../../lambda/idempotency/store/retry.ts';
import { SHORT_MS, Timers } from './timers.ts';

/** The longest wait for another step's next call. It may be waiting for the one that was killed. */
const STEP_MS = 2000;
/** The same for all of those calls together. */
const ALL_STEPS_MS = 10_000;

export class Activity {
  readonly timers = new Timers();
  /** Each run that has opened, and the runs that wait for it. */
  readonly #callers = new Map<Run, Run[]>();
  readonly #pks = new Map<Run, string>();
  /** The runs that wait for a call that will never settle. */
  readonly #stuck = new Set<Run>();
  /** The calls, to DynamoDB or to fakes, that have not been answered. */
  readonly #inFlight = new Set<object>();
  #hasStuckCall = false;

  get hasRuns(): boolean {
    return this.#callers.size > 0;
  }

  get hasStuckCall(): boolean {
    return this.#hasStuckCall;
  }

  get hasCallInFlight(): boolean {
    return this.#inFlight.size > 0;
  }

  /** The runs of requests and of `once` functions, without their steps. */
  get roots(): Run[] {
    return [...this.#callers.keys()].filter(({ parent }) => !parent);
  }

  get requests(): Run[] {
    return this.roots.filter(({ identity }) => identity.name === undefined);
  }

  /** The runs whose own function is running, and can still get somewhere. */
  get working(): Run[] {
    return [...this.#callers.keys()].filter((run) => this.#isWorking(run));
  }

  /** `inside` has the steps and `once` functions whose code has started `run`. */
  open(run: Run, pk: string, inside: Run[]): void {
    this.#pks.set(run, pk);
    this.#callers.set(run, this.waitingFor(run.parent ? [...inside, run.parent] : inside));
  }

  callersOf(run: Run): Run[] {
    return this.#callers.get(run) ?? [];
  }

  /** The runs that wait for code that is inside `runs`. Nothing marks a handler's own code, so any request may. */
  waitingFor(runs: Run[]): Run[] {
    const requests = this.requests.filter((run) => this.#isWorking(run));
    return [...new Set([...runs.flatMap((run) => [run, ...this.callersOf(run)]), ...requests])];
  }

  isStuck(run: Run): boolean {
    return this.#stuck.has(run);
  }

  /** Whether a stuck run may have this key. */
  isHeldUp(pk: string): boolean {
    return [...this.#stuck].some((run) => this.#pks.get(run) === pk);
  }

  /** Notes a call that will never settle. `calls` are the calls to fakes that it was made from. */
  getStuck(runs: Run[], calls: object[] = []): Promise<never> {
    this.#hasStuckCall = true;
    for (const run of runs) this.#stuck.add(run);
    for (const call of calls) this.#inFlight.delete(call);
    return new Promise(() => {});
  }

  async whileInFlight<T>(call: object, send: () => Promise<T>): Promise<T> {
    this.#inFlight.add(call);
    try {
      return await send();
    } finally {
      this.#inFlight.delete(call);
    }
  }

  async untilQuiet(): Promise<void> {
    const leftMs = countdown(ALL_STEPS_MS);
    let calledAtMs = performance.now();
    let workedAtMs = calledAtMs;
    do {
      await nextTurn();
      const nowMs = performance.now();
      if (this.hasCallInFlight) calledAtMs = workedAtMs = nowMs;
      else if (this.working.length > 0 && nowMs - calledAtMs < STEP_MS) workedAtMs = nowMs;
      else if (!this.timers.hasShortOne || nowMs - workedAtMs > 2 * SHORT_MS) return;
      await sleep(1);
    } while (leftMs() > 0);
  }

  #isWorking(run: Run): boolean {
    return run.hold !== undefined && run.isOpen && !this.#stuck.has(run);
  }
}
