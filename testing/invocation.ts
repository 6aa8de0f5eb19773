// One call of `invoke`, as a new Lambda instance would run it, and its death if a trial kills it.
//
// JavaScript cannot be stopped from outside, so a dead attempt is one whose DynamoDB calls never settle. Nothing
// that waits for them goes on: no `catch`, no `finally`, and none of the engine's own clean-up.
//
// Steps that run beside the killed one first go as far as they can without it, as they would if its call were slow.
// So a trial ends in the same state whichever step is quicker, and each of those steps has trials of its own.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { callChain } from '../lambda/idempotency/handler/enclosing.ts';
import { type Run, seamOf } from '../lambda/idempotency/handler/run.ts';
import { SEAM, type Seam } from '../lambda/idempotency/handler/seam.ts';
import type { Attempt } from '../lambda/idempotency/protocol/attempt.ts';
import { whileOwnedBy } from '../lambda/idempotency/protocol/guards.ts';
import type { Claim } from '../lambda/idempotency/store/entry.ts';
import { mayHaveApplied } from '../lambda/idempotency/store/faults.ts';
import { countdown } from '../lambda/idempotency/store/retry.ts';
import { put, type Table } from '../lambda/idempotency/store/store.ts';
import type { Outcome } from '../lambda/wrap.ts';
import { type Answer, answerOf } from './answer.ts';
import { bareRun } from './bare-run.ts';
import { notProtected, tableFailed } from './errors.ts';
import { type FakeContext, fakeContext, TIMEOUT_MS } from './fake-context.ts';
import { checkIsLocal } from './local-table.ts';
import type { Fault } from './moments.ts';
import { SHORT_MS, Timers } from './timers.ts';
import { type Call, type Subject, Trace } from './trace.ts';

export type Invoke = (key: string, context: FakeContext) => unknown;

/** What a trial does to an attempt. */
export interface Script {
  faultAt?(call: Call, trace: Trace): Fault | undefined;
  /** Each reply from DynamoDB waits for this. */
  holdReply?(): Promise<unknown>;
  /** Lets the engine log as usual. */
  isLogged?: boolean;
}

/** The longest wait for another step's next call. It may be waiting for the one that was killed. */
const STEP_MS = 2000;
/** The same for all of those calls together. */
const ALL_STEPS_MS = 10_000;
const LEASE_CALL_MS = 5000;

export class Invocation {
  readonly trace: Trace;
  readonly outcomes: Outcome[] = [];
  /** The last error with which DynamoDB failed a call, a failed condition aside. */
  tableError: unknown;

  readonly #key: string;
  readonly #script: Script;
  readonly #timers = new Timers();
  /** Each run that has opened, and the runs that are taken to be waiting for it. */
  readonly #waiters = new Map<Run, Run[]>();
  /** The runs that wait for a call that will never settle. */
  readonly #stuck = new Set<Run>();
  /** The claims that may still be in the table. */
  readonly #claims = new Map<Run, { table: Table; claim: Claim }>();
  #callsInFlight = 0;
  /** Whose call the attempt was killed at. */
  #victim: Subject | undefined;
  #isStopped = false;
  #resolve: (ending: Answer | 'killed') => void = () => {};
  #reject: (error: unknown) => void = () => {};

  constructor(key: string, script: Script) {
    this.#key = key;
    this.#script = script;
    this.trace = new Trace(key);
  }

  /** It rejects if the test cannot go on. */
  start(invoke: Invoke): Promise<Answer | 'killed'> {
    const leftMs = countdown(TIMEOUT_MS);
    const seam: Seam<Run> = {
      attempt: (run, usual) => this.#open(run, usual),
      report: (outcome) => this.outcomes.push(outcome),
      writes: [],
      isQuiet: !this.#script.isLogged,
    };
    const context = { ...fakeContext(() => Math.max(0, Math.floor(leftMs()))), [SEAM]: seam };
    // Through the call chain, the seam also reaches a function that is not given the context.
    const call = async (): Promise<unknown> => callChain.run(bareRun(context), invoke, this.#key, context);
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      const answer = (result: Parameters<typeof answerOf>[0]): void => {
        if (seam.writes.length === 0) resolve(answerOf(result, this.outcomes));
        else reject(notProtected('commit was called for a request with no key, so nothing was written'));
      };
      this.#timers.noteDuring(call).then(
        (value) => answer({ value }),
        (error: unknown) => answer({ error }),
      );
    });
  }

  /** Waits until nothing more can happen, so that no effect of this attempt is counted in another trial. */
  async stop(): Promise<void> {
    if (this.#victim) await this.#untilQuiet();
    this.#isStopped = true;
    await this.#untilQuiet();
    this.clearTimers();
  }

  /** An attempt that ended by itself keeps its timers, as it would on Lambda. */
  clearTimers(evenIfNotStuck = false): void {
    if (evenIfNotStuck || this.#stuck.size > 0) this.#timers.clear();
  }

  /** Does what time would do to the claims that were left. */
  async endLeases(): Promise<void> {
    const ends = [...this.#claims.values()].map(({ table, claim }) =>
      put(table, { ...claim, leaseEndsAtMs: Date.now() - 1 }, whileOwnedBy(claim), LEASE_CALL_MS),
    );
    await Promise.all(ends).catch((error: unknown) => {
      throw tableFailed(error);
    });
  }

  async #untilQuiet(): Promise<void> {
    const leftMs = countdown(ALL_STEPS_MS);
    let calledAtMs = performance.now();
    let workedAtMs = calledAtMs;
    do {
      await nextTurn();
      const nowMs = performance.now();
      if (this.#callsInFlight > 0) calledAtMs = workedAtMs = nowMs;
      else if (this.#working().length > 0 && nowMs - calledAtMs < STEP_MS) workedAtMs = nowMs;
      else if (!this.#timers.hasShortOne || nowMs - workedAtMs > 2 * SHORT_MS) return;
      await sleep(1);
    } while (leftMs() > 0);
  }

  async #open(run: Run, usual: () => Attempt): Promise<Attempt> {
    const { parent } = run;
    const isFirst = this.#waiters.size === 0;
    // Nothing says which function has called a `once` function, so it may be any that is running.
    this.#waiters.set(run, parent ? [parent, ...(this.#waiters.get(parent) ?? [])] : this.#working());
    try {
      if (isFirst && !seamOf(run.context))
        throw notProtected('wrap or once was called without the context that crashTest gives to invoke');
      const attempt = usual();
      this.trace.subjectOf(run, attempt.pk);
      if (!parent) await checkIsLocal(attempt.table);
      if (this.#isStopped) return this.#never(run);
      const around: Table['around'] = (input, send) => this.#call(run, attempt, input, send);
      return { ...attempt, cache: undefined, table: { ...attempt.table, around } };
    } catch (error) {
      // If it were thrown to the handler, the handler might catch it.
      this.#reject(error);
      return this.#never(run);
    }
  }

  async #call<T>(run: Run, attempt: Attempt, input: object, send: () => Promise<T>): Promise<T> {
    const call = this.trace.add(run, attempt, input);
    // A duplicate of the victim, in the same batch, would wait for it until its own time ran out.
    if (this.#isStopped || (call.subject === this.#victim && call.kind === 'read')) return this.#never(run);
    const fault = this.#script.faultAt?.(call, this.trace);
    if (fault === 'crash before') return this.#kill(run, call);

    this.#callsInFlight++;
    const reply = send();
    await reply.then(
      () => this.#noteApplied(run, attempt.table, call),
      (error: Error) => {
        if (/^(ConditionalCheckFailed|TransactionCanceled)Exception$/.test(error.name)) return;
        this.tableError = error;
        // A claim whose call failed may be in the table all the same.
        if (call.kind === 'claim' && mayHaveApplied(error)) this.#noteApplied(run, attempt.table, call);
      },
    );
    this.#callsInFlight--;
    await this.#script.holdReply?.();

    if (fault === 'crash after') return this.#kill(run, call);
    if (this.#isStopped) return this.#never(run);
    if (fault === 'lost reply')
      throw Object.assign(new Error('crashTest lost the reply'), { code: 'ECONNRESET' });
    return reply;
  }

  #noteApplied(run: Run, { around: _, ...table }: Table, { kind, entry }: Call): void {
    if (kind === 'claim') this.#claims.set(run, { table, claim: entry as Claim });
    else if (kind !== 'read' && kind !== 'piece') this.#claims.delete(run);
  }

  /** The runs whose own function is running, and can still get somewhere. */
  #working(): Run[] {
    return [...this.#waiters.keys()].filter((run) => run.hold && run.isOpen && !this.#stuck.has(run));
  }

  #kill(run: Run, { subject }: Call): Promise<never> {
    this.#victim = subject;
    this.#resolve('killed');
    return this.#never(run);
  }

  #never(run: Run): Promise<never> {
    for (const stuck of [run, ...(this.#waiters.get(run) ?? [])]) this.#stuck.add(stuck);
    return new Promise(() => {});
  }
}
