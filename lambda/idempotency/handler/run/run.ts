// The life of one call of a user's function, be it a handler, a `once` function or a step:
// `open`, then any steps and commits, then `close`. Nothing else opens or settles a key.
import type { Attempt, Ending, Hold, Identity, Keys, Payload, ToPayload } from '../../protocol/attempt.ts';
import { stepsMs } from '../../protocol/budgets.ts';
import type { CommitResult } from '../../protocol/commit.ts';
import { giveUp } from '../../protocol/give-up.ts';
import { type LogFields, log } from '../../protocol/log.ts';
import type { RefusalCode } from '../../protocol/outcome.ts';
import { begin } from '../../protocol/protocol.ts';
import type { Fingerprints } from '../../store/entry.ts';
import { uniqueId } from '../../store/ids.ts';
import { isDurable, type LambdaContext, remainingMsOf } from '../context.ts';
import type { Engine } from '../engine.ts';
import { notStarted } from '../idempotency-error.ts';
import { setupError } from '../options.ts';
import { attemptOf, stepAttemptOf, warnIfOnlyOneEncrypts } from './attempts.ts';
import { Commits } from './commits.ts';
import { OutcomeNotes } from './outcome-notes.ts';
import type { Result, Snapshot, Verdict } from './result.ts';
import { SEAM, type Seam } from './seam.ts';
import { settle } from './settle.ts';
import { Steps } from './steps.ts';
import { isCutShort, Timeout } from './timeout.ts';

/** All that differs between an HTTP response, a stream and the value of `once` or `step`. */
export interface ResultPolicy {
  judge(result: Result, run: Run): Verdict | Promise<Verdict>;
  /** It throws if the result cannot be stored. */
  serialise(result: Result, run: Run): Payload;
  /** Whether a result that is stored says no: a 4xx, or a kept failure. */
  isRejection(result: Result): boolean;
  /** A last edit, for a result that is really going to be stored. */
  toStored?(payload: Payload): Payload | Promise<Payload>;
  /** It throws if a result of this kind cannot be given to `commit`. */
  checkCommit?(): void;
  /** Only for a router, which can let a route settle its key. */
  readonly nesting?: KeyLoan | undefined;
}

export interface KeyLoan {
  /** What became of the key under the route. Absent until the route has settled it. */
  readonly routeEnding: Ending | undefined;
  /** It throws while a route has the key. */
  checkKeyIsOwn(): void;
}

/** Where a run stands among the others. */
export interface Place {
  /** For a step: the run that starts it, and its label. */
  step?: { parent: Run; label: string };
  /** For a request or a `once` call: the run whose function has called it. */
  caller?: Run | undefined;
}

export const seamOf = (context: object): Seam<Run> | undefined => Object(context)[SEAM];

export class Run<TPolicy extends ResultPolicy = ResultPolicy> {
  readonly engine: Engine;
  readonly policy: TPolicy;
  readonly context: LambdaContext;
  readonly identity: Identity;
  /** For a step: its own label, after those of the steps around it. Otherwise empty. */
  readonly labels: readonly string[];
  readonly parent: Run | undefined;
  readonly caller: Run | undefined;
  /** The request or `once` call that this step is part of, or else this run. */
  readonly root: Run;
  /** Only in a test. */
  readonly seam: Seam<Run> | undefined;
  readonly timeout: Timeout;
  /** Only if somebody will hear the outcome. */
  readonly #notes: OutcomeNotes | undefined;

  #isOpen = true;
  /** Most runs have neither steps nor commits, so these two are made at their first use. */
  #steps: Steps | undefined;
  #commits: Commits | undefined;
  #hold: Hold | undefined;
  #verdict: Verdict | undefined;
  #ending: Promise<Ending> | undefined;
  #returned: Snapshot | undefined;
  /** For a step: why it had no result to give its parent. */
  #ownRefusal: RefusalCode | undefined;
  #nonce: string | undefined;

  constructor(
    engine: Engine,
    policy: TPolicy,
    context: LambdaContext,
    identity: Identity,
    place: Place = {},
  ) {
    if (isDurable(context))
      throw setupError(
        'a durable function cannot be protected: it enters its handler again after every wait.',
      );
    const { step, caller } = place;
    this.engine = engine;
    this.policy = policy;
    this.context = context;
    this.identity = identity;
    this.labels = step ? [...step.parent.labels, step.label] : [];
    this.parent = step?.parent;
    this.caller = caller;
    this.timeout = new Timeout(this, step?.parent.timeout, caller?.timeout);
    this.root = step?.parent.root ?? this;
    // In a test, a function that is not given the test's context must not get past the seam to a real table.
    this.seam = step ? step.parent.seam : (seamOf(context) ?? (caller?.isOpen ? caller.seam : undefined));
    if (step) this.#notes = step.parent.#notes;
    else if (engine.settings.onOutcome || this.seam) this.#notes = new OutcomeNotes();
  }

  readonly remainingMs = (): number => remainingMsOf(this.context);

  readonly newId = (): string => uniqueId(this.identity.requestId, this.context.awsRequestId);

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Its function has ended, with a result that is not known to be stored. */
  get hasFailed(): boolean {
    return !this.#isOpen && this.#verdict !== 'store';
  }

  /** Whether `report` has anybody to tell. */
  get isObserved(): boolean {
    return this.#notes !== undefined;
  }

  get steps(): Steps {
    this.#steps ??= new Steps();
    return this.#steps;
  }

  get commits(): Commits {
    this.#commits ??= new Commits();
    return this.#commits;
  }

  /** The result that was given to the commit that went through. */
  get committed(): Snapshot | undefined {
    return this.#commits?.committed;
  }

  /** Absent for a request with no key, and for its steps. */
  get hold(): Hold | undefined {
    return this.#hold;
  }

  /** What `close` made of the function's own result. */
  get verdict(): Verdict | undefined {
    return this.#verdict;
  }

  /** What `close` gives. Absent while the run is open. */
  get ending(): Promise<Ending> | undefined {
    return this.#ending;
  }

  /** What is to be replayed. */
  get snapshot(): Snapshot | undefined {
    return this.committed ?? this.#returned;
  }

  /** Takes the place of the key in `downstreamKey`, where there is none. */
  get nonce(): string {
    this.#nonce ??= this.seam?.nonceFor?.(this) ?? this.newId();
    return this.#nonce;
  }

  get logFields(): LogFields {
    return { ...this.identity, step: this.parent && this.labels, isQuiet: this.seam?.isQuiet };
  }

  /** How an error names this step or `once` call. */
  get subject(): string {
    return this.parent
      ? `The step ${JSON.stringify(this.labels.at(-1))}`
      : `The call of "${this.identity.name}"`;
  }

  /** Takes the key. If it gives an ending, that is the answer, and the function must not be called. */
  open(pk: string, request: Fingerprints, routerKeys?: Keys): Promise<Ending | undefined> {
    return this.#begin(() => attemptOf(this, pk, request, routerKeys));
  }

  /** The same for a step, whose key comes from its parent's. */
  async openStep(label: string, atMostOnce: boolean): Promise<Ending | undefined> {
    const parent = this.parent as Run;
    const held = parent.hold;
    const answer = held && (await this.#begin(() => stepAttemptOf(this, held, label, atMostOnce)));
    if (answer || !parent.timeout.hasAbandonedSteps) return answer;
    if (this.#hold) await giveUp(this.#hold, 'not done', false);
    throw notStarted(this.subject, 'its parent has ended');
  }

  async #begin(usual: () => Attempt): Promise<Ending | undefined> {
    const attempt = this.seam ? await this.seam.attempt(this, usual) : usual();
    if (!attempt) return undefined;
    const start = await begin(attempt);
    if (start.kind !== 'held') {
      if (start.kind === 'refused') this.#noteOwnRefusal(start.code);
      return start;
    }
    this.#hold = start;
    this.#notes?.noteHold(start);
    if (this.caller) warnIfOnlyOneEncrypts(this);
    return undefined;
  }

  /** Gives `work` a run of its own, which this one will wait for. It throws at once if no step may start. */
  step(label: string, policy: ResultPolicy, work: (step: Run) => Promise<unknown>): Promise<unknown> {
    const step = new Run(this.engine, policy, this.context, this.identity, { step: { parent: this, label } });
    step.timeout.noteStart();
    if (!this.isOpen) throw notStarted(step.subject, 'its parent has ended. Await it');
    this.steps.checkLabelIsFree(label, step.subject);
    // An earlier step may have worked, and one in its place would double the effect. After a commit, no retry can.
    if (!this.committed) {
      this.steps.checkNoneRefused(step.subject);
      if (this.timeout.workMayStillRun) throw notStarted(step.subject, 'something before it timed out');
    }
    const value = work(step);
    this.steps.add(label, value, () => step.#ownRefusal);
    return value;
  }

  /** `send` makes the transaction. It is passed in so that only bundles that use `commit` have that code. */
  commit(value: unknown, send: (toPayload: ToPayload) => Promise<CommitResult | undefined>): Promise<void> {
    this.policy.checkCommit?.();
    return this.commits.add(
      () => this.#answerWith({ value }),
      (snapshot) => {
        this.policy.nesting?.checkKeyIsOwn();
        return send(() => this.#toStored(snapshot));
      },
    );
  }

  /** Something outside this run's own items may have acted for it, so a failure pauses its key. */
  markMayBeHalfDone(): void {
    this.#hold?.operation.markMayBeHalfDone();
  }

  /** Settles the key. It waits for all that the function started, since Lambda freezes whatever is left running. */
  close(result: Result): Promise<Ending> {
    this.#isOpen = false;
    this.#ending = this.#settle(result);
    return this.#ending;
  }

  async #settle(result: Result): Promise<Ending> {
    const { timeout, policy } = this;
    const threwTimeout = 'error' in result && this.engine.isTimeoutError(result.error);
    const verdict = isCutShort(threwTimeout, timeout, !!this.committed)
      ? 'still running'
      : await policy.judge(result, this);
    this.#verdict = verdict;
    timeout.noteVerdict(verdict);
    if (verdict === 'store' && !this.snapshot) this.#returned = this.#answerWith(result);
    if (this.#steps?.isAnyRunning) await this.#waitForSteps();
    timeout.noteEnd(verdict);
    if (this.#commits?.pending) await this.#commits.pending;
    if (!this.#hold) return { kind: verdict === 'store' ? 'ran' : 'given up' };

    const ending = await settle(this.#hold, {
      verdict,
      toPayload: () => this.#toStored(this.snapshot as Snapshot),
      commit: this.#commits?.final,
      commitMayLandLate: this.#commits?.mayLandLate ?? false,
      routeEnding: policy.nesting?.routeEnding,
      stepRefusal: this.#steps?.refusal,
      workMayStillRun: timeout.workMayStillRun,
    });
    if (ending.kind === 'refused') this.#noteOwnRefusal(ending.code);
    // A step can commit, and then throw the refusal of a step inside it.
    else if (ending.kind !== 'replayed' && verdict !== 'store') this.#noteOwnRefusal(this.#steps?.refusal);
    return ending;
  }

  /** Tells `onOutcome`. It never rejects. */
  async report(ending: Ending): Promise<void> {
    if (!this.#notes) return;
    const outcome = this.#notes.outcomeOf(this.identity, ending);
    this.seam?.report?.(outcome);
    try {
      await this.engine.settings.onOutcome?.(outcome);
    } catch (error) {
      log('error', 'onOutcome threw', this.logFields, error);
    }
  }

  snapshotOf(result: Result): Snapshot {
    const value = 'value' in result ? result.value : undefined;
    try {
      return { value, payload: this.policy.serialise(result, this) };
    } catch (error) {
      return { value, payload: error instanceof Error ? error : new Error('The result cannot be read') };
    }
  }

  #answerWith(result: Result): Snapshot {
    if (!this.parent) this.#hold?.operation.noteAnswer(this.policy.isRejection(result));
    return this.snapshotOf(result);
  }

  #toStored({ payload }: Snapshot): ReturnType<ToPayload> {
    if (payload instanceof Error) throw payload;
    return this.policy.toStored?.(payload) ?? payload;
  }

  #noteOwnRefusal(code: RefusalCode | undefined): void {
    this.#ownRefusal = code;
    if (this.parent && code === 'idempotency_outcome_unknown') this.#notes?.noteUnknownStep();
  }

  async #waitForSteps(): Promise<void> {
    // A server has no deadline, so there the lease ends the wait.
    const hold = this.engine.settings.leaseSeconds ? this.#hold : undefined;
    const leaseLeftMs = (hold?.claim.leaseEndsAtMs ?? Infinity) - Date.now();
    if (await this.steps.waitForAll(Math.max(0, Math.min(stepsMs(this), leaseLeftMs)))) return;
    this.timeout.noteAbandonedSteps();
    if (!this.#hold) return;
    // That step may yet start others, which no list will have.
    this.#hold.operation.noteUnlistedSteps();
    log('warn', 'A step was still running at the deadline', this.logFields);
  }
}
