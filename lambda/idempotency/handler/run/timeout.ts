// The one owner of "it timed out". JavaScript cannot stop a function, so whoever gives up on one leaves it running.
// Each run tells its own `Timeout` what has happened to it, and only this file decides what that means for the others.
//
//   what a run tells it                                  what follows
//   its way in has seen a timeout                        it has fired, as has all that the run started
//   its verdict is "still running"                       the same; but for a step, its parent's work may still run
//   it starts or fails after the run around it fired     the work of the run around it may still run
//   its steps outlast its wait for them                  its own work may still run, and so may its parent's
//   a call was aborted as a run around it failed         that run has fired
import type { Verdict } from './result.ts';

/** What is known of the work that a function started. `abandoned`: nobody waits for its steps any more. */
type Work = 'accounted for' | 'in doubt' | 'abandoned';

export class Timeout {
  readonly #run: { readonly hasFailed: boolean };
  /** Of a step's parent, or of the caller of a request or a `once` call. */
  readonly #outer: Timeout | undefined;
  /** Of the request or `once` call. Its steps fire with it. */
  readonly #root: Timeout;
  #hasFired = false;
  #sign: (() => boolean) | undefined;
  #work: Work = 'accounted for';

  constructor(
    run: { readonly hasFailed: boolean },
    parent: Timeout | undefined,
    caller: Timeout | undefined,
  ) {
    this.#run = run;
    this.#outer = parent ?? caller;
    this.#root = parent ? parent.#root : this;
  }

  /** The request or `once` call has been given up on, or the one that called it has. */
  get hasFired(): boolean {
    const root = this.#root;
    root.#hasFired ||= root.#sign?.() ?? false;
    return root.#hasFired || (root.#outer?.hasFired ?? false);
  }

  /** Something that the function started has timed out: a step at any depth, a `once` call or a route. */
  get workMayStillRun(): boolean {
    return this.#work !== 'accounted for';
  }

  get hasAbandonedSteps(): boolean {
    return this.#work === 'abandoned';
  }

  /** For a way in, whose framework shows a timeout by some sign of its own. */
  watch(sign: () => boolean): void {
    const earlier = this.#sign;
    this.#sign = earlier ? () => earlier() || sign() : sign;
  }

  /** For a route that ran as part of this run. The handler may turn the route's timeout into any response. */
  noteRouteTimeout(): void {
    this.#doubt();
  }

  noteStart(): void {
    if (this.#outer?.hasFired) this.#outer.#doubt();
  }

  /** Gives whether the abort was a timeout's doing, which an error handler further out has hidden. */
  noteAbortedCall(): boolean {
    let outer = this.#outer;
    while (outer && !outer.#run.hasFailed) outer = outer.#outer;
    if (outer) outer.#root.#hasFired = true;
    return outer !== undefined;
  }

  noteVerdict(verdict: Verdict): void {
    if (verdict === 'still running' && this.#root === this) this.#hasFired = true;
    if (verdict !== 'store' && this.#outer?.hasFired) this.#outer.#doubt();
  }

  noteAbandonedSteps(): void {
    this.#work = 'abandoned';
  }

  /** The run waits for nothing more. */
  noteEnd(verdict: Verdict): void {
    const parent = this.#root === this ? undefined : this.#outer;
    if (parent && (this.workMayStillRun || verdict === 'still running')) parent.#doubt();
  }

  #doubt(): void {
    if (this.#work === 'accounted for') this.#work = 'in doubt';
  }
}

/**
 * Whether a function's result says nothing about its effects, so that its policy is not asked.
 *
 *   it threw a timeout   it has fired, and its work may still run   it has committed   cut short
 *   yes                  either                                     either             yes
 *   no                   yes                                        no                 yes
 *   no                   yes                                        yes                no: no retry can follow
 *   no                   no                                         either             no
 */
export function isCutShort(
  threwTimeout: boolean,
  { hasFired, workMayStillRun }: Pick<Timeout, 'hasFired' | 'workMayStillRun'>,
  hasCommitted: boolean,
): boolean {
  return threwTimeout || (hasFired && workMayStillRun && !hasCommitted);
}
