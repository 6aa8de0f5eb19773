// One call of `invoke`, as a new Lambda instance would run it, and its death if a trial kills it.
//
// JavaScript cannot be stopped from outside, so a dead attempt is one whose calls, to DynamoDB and to fakes, never
// settle. Nothing that waits for them goes on: no `catch`, no `finally`, and none of the engine's own clean-up.
//
// Steps that run beside the killed one first go as far as they can without it, as they would if its call were slow.
// So a trial ends in the same state whichever step is quicker, and each of those steps has trials of its own.
import { callChain } from '../../lambda/idempotency/handler/run/enclosing.ts';
import { type Run, seamOf } from '../../lambda/idempotency/handler/run/run.ts';
import { SEAM, type Seam } from '../../lambda/idempotency/handler/run/seam.ts';
import { statusOf } from '../../lambda/idempotency/http/response.ts';
import type { Attempt } from '../../lambda/idempotency/protocol/attempt.ts';
import { mayHaveApplied } from '../../lambda/idempotency/store/faults.ts';
import { countdown } from '../../lambda/idempotency/store/retry.ts';
import type { Table } from '../../lambda/idempotency/store/store.ts';
import type { Outcome } from '../../lambda/wrap.ts';
import { bareRun, serviceRun } from '../bare-run.ts';
import { type FakeContext, fakeContext, TIMEOUT_MS } from '../fake-context.ts';
import { type Interceptor, intercepting, type Scope, scope } from '../fakes/scope.ts';
import type { Reply, Service } from '../fakes/service.ts';
import { checkIsLocal } from '../local-table.ts';
import { notProtected } from '../report/errors.ts';
import type { Fault } from '../trials/moments.ts';
import { Activity } from './activity.ts';
import { type Answer, answerOf, hasBrokenOff, type Received, receive } from './answer.ts';
import { Claims, type Doubt } from './claims.ts';
import { type Call, type TableCall, Trace, viaOf } from './trace.ts';

export type Invoke = (key: string, context: FakeContext) => unknown;

/** What a trial does to an attempt. */
export interface Script {
  faultAt?(call: Call, trace: Trace): Fault | undefined;
  /** Each reply from DynamoDB waits for this. */
  holdReply?(): Promise<unknown>;
  /** Lets the engine log as usual. */
  isLogged?: boolean;
}

export class Invocation implements Interceptor {
  readonly trace: Trace;
  readonly outcomes: Outcome[] = [];
  readonly activity = new Activity();
  readonly claims = new Claims();

  readonly #key: string;
  readonly #script: Script;
  readonly #fakes: Map<Service, string>;
  #tableError: unknown;
  #isKilled = false;
  #isStopped = false;
  #resolve: (ending: Answer | 'killed') => void = () => {};
  #reject: (error: unknown) => void = () => {};

  /** `fakes` has the name of each fake that is in `effects`. */
  constructor(key: string, script: Script, fakes: Map<Service, string>) {
    this.#key = key;
    this.#script = script;
    this.#fakes = fakes;
    this.trace = new Trace(key);
  }

  /** The last error with which DynamoDB failed a call, a failed condition aside. */
  get tableError(): unknown {
    return this.#tableError;
  }

  get doubts(): Doubt[] {
    return this.claims.doubts((run) => this.activity.callersOf(run));
  }

  get isOver(): boolean {
    return this.#isStopped && !this.isCutShort;
  }

  /** It may have left work behind that the clean run waited for. */
  get isCutShort(): boolean {
    return this.#isKilled || this.trace.failedCall !== undefined;
  }

  /** It rejects if the test cannot go on. */
  start(invoke: Invoke): Promise<Answer | 'killed'> {
    const leftMs = countdown(TIMEOUT_MS);
    const seam: Seam<Run> = {
      attempt: (run, usual) => this.#open(run, usual),
      call: (run, work) => scope.run({ ...this.#scope(), runs: [...this.#scope().runs, run] }, work),
      report: (outcome) => this.outcomes.push(outcome),
      writes: [],
      isQuiet: !this.#script.isLogged,
    };
    const context = { ...fakeContext(() => Math.max(0, Math.floor(leftMs()))), [SEAM]: seam };
    // Through the call chain, the seam also reaches a function that is not given the context.
    const call = (): Promise<Received> =>
      callChain.run(bareRun(context), receive, () => invoke(this.#key, context));
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      this.activity.timers
        .noteDuring(() => scope.run(this.#scope(), call))
        .then((received) => this.#answer(received, seam))
        .then(resolve, reject);
    });
  }

  /** Waits until nothing more can happen, so that no effect of this attempt is counted in another trial. */
  async stop(): Promise<void> {
    if (this.isCutShort) await this.activity.untilQuiet();
    this.#isStopped = true;
    await this.activity.untilQuiet();
    this.clearTimers();
  }

  /** An attempt that ended by itself keeps its timers, as it would on Lambda. */
  clearTimers(evenIfNotStuck = false): void {
    if (evenIfNotStuck || this.activity.hasStuckCall) this.activity.timers.clear();
  }

  async intercept(service: Service, work: () => Promise<Reply>, from: Scope | undefined): Promise<Reply> {
    const { activity, trace } = this;
    const send = (): Promise<Reply> => callChain.run(serviceRun(), work);
    const waiting = activity.waitingFor(from?.runs ?? activity.working);
    const owner = from?.runs.findLast(({ hold }) => hold);
    const never = (): Promise<never> => activity.getStuck(waiting, from?.calls);
    // What is outside every step waits for the killed call too.
    const isDead = (): boolean =>
      this.#isStopped ? this.isCutShort : this.#isKilled && (!owner || activity.isStuck(owner));
    if (isDead()) return never();

    const effect = this.#fakes.get(service);
    if (effect === undefined) {
      const call = {};
      const inner = { ...this.#scope(), calls: [...this.#scope().calls, call] };
      const reply = await activity.whileInFlight(call, () => scope.run(inner, send));
      return isDead() ? never() : reply;
    }

    const isAtMostOnce = waiting.some(({ hold }) => hold?.claim.atMostOnce);
    const call = trace.addServiceCall(owner, { service, effect, isAtMostOnce });
    const fault = this.#script.faultAt?.(call, trace);
    if (fault?.kind === 'crash before') return this.#kill(never);
    if (fault?.kind !== 'refusal') {
      // What the service does in its turn is no part of the handler, and does not die with it.
      const reply = await activity.whileInFlight(call, () => intercepting((_, inner) => inner(), send));
      trace.noteReply(call, reply);
      if (fault?.kind === 'crash after') return this.#kill(never);
      if (isDead()) return never();
      if (!fault) return reply;
    }
    trace.noteFailure(call);
    return { kind: 'injected', error: fault.error ?? timeoutError(effect) };
  }

  async #answer(result: Received, { writes }: Seam<Run>): Promise<Answer> {
    if (writes.length > 0)
      throw notProtected('commit was called for a request with no key, so nothing was written');
    const answer = answerOf(result, this.outcomes);
    const { trace, activity } = this;
    // A stream can break off for any reason, such as a retry that trips over the first attempt's write.
    const suspects = trace.failedCall || trace.via ? activity.requests : [];
    if (!(await hasBrokenOff(answer, suspects))) return answer;
    return { ...answer, status: `a failed ${statusOf(answer.value)}`, isRetried: true };
  }

  #scope(): Scope {
    const current = scope.getStore();
    return current?.interceptor === this ? current : { interceptor: this, runs: [], calls: [] };
  }

  async #open(run: Run, usual: () => Attempt): Promise<Attempt> {
    try {
      if (!this.activity.hasRuns && !seamOf(run.context))
        throw notProtected(
          `${viaOf(run) === 'app' ? 'the app' : 'wrap or once'} was called without the context that crashTest gives to invoke`,
        );
      const attempt = usual();
      this.activity.open(run, attempt.pk, this.#scope().runs);
      this.trace.subjectOf(run, attempt.pk);
      if (!run.parent) await checkIsLocal(attempt.table);
      if (this.#isStopped) return this.#never(run);
      const around: Table['around'] = (input, send) => this.#callTable(run, attempt, input, send);
      return { ...attempt, cache: undefined, table: { ...attempt.table, around } };
    } catch (error) {
      // If it were thrown to the handler, the handler might catch it.
      this.#reject(error);
      return this.#never(run);
    }
  }

  async #callTable<T>(run: Run, attempt: Attempt, input: object, send: () => Promise<T>): Promise<T> {
    const { activity } = this;
    const call = this.trace.addTableCall(run, attempt, input);
    const never = (): Promise<never> => this.#never(run);
    // A duplicate of a stuck run, in the same batch, would wait for it until its own time ran out.
    const waitsInVain = call.kind === 'read' && activity.isHeldUp(attempt.pk);
    if (this.#isStopped || activity.isStuck(run) || waitsInVain) return never();
    const fault = this.#script.faultAt?.(call, this.trace)?.kind;
    if (fault === 'crash before') return this.#kill(never);

    const reply = send();
    await activity.whileInFlight(call, () => this.#noteReply(run, attempt.table, call, reply));
    await this.#script.holdReply?.();

    if (fault === 'crash after') return this.#kill(never);
    if (this.#isStopped) return never();
    if (fault === 'lost reply')
      throw Object.assign(new Error('crashTest lost the reply'), { code: 'ECONNRESET' });
    return reply;
  }

  async #noteReply(run: Run, table: Table, call: TableCall, reply: Promise<unknown>): Promise<void> {
    try {
      await reply;
    } catch (caught) {
      const error = caught as Error;
      if (/^(ConditionalCheckFailed|TransactionCanceled)Exception$/.test(error.name)) return;
      this.#tableError = error;
      // A claim whose call failed may be in the table all the same.
      if (call.kind !== 'claim' || !mayHaveApplied(error)) return;
    }
    this.claims.noteApplied(run, table, call);
  }

  #kill(never: () => Promise<never>): Promise<never> {
    this.#isKilled = true;
    this.#resolve('killed');
    return never();
  }

  #never(run: Run): Promise<never> {
    return this.activity.getStuck([run, ...this.activity.callersOf(run)]);
  }
}

function timeoutError(effect: string): Error {
  return Object.assign(new Error(`crashTest made the call to ${effect} time out`), { name: 'TimeoutError' });
}
