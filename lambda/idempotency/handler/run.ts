// The life of one call of a user's function, be it a handler, a `once` function or a step:
// `open`, then any steps and commits, then `close`. Nothing else opens or settles a key.
import type { Attempt, Ending, Hold, Payload, ToPayload } from '../protocol/attempt.ts';
import { stepsMs } from '../protocol/budgets.ts';
import { type LogFields, log } from '../protocol/log.ts';
import { modeOf } from '../protocol/mode.ts';
import type { Outcome, RefusalCode } from '../protocol/outcome.ts';
import { begin, leave } from '../protocol/protocol.ts';
import type { Fingerprints } from '../store/entry.ts';
import { stepPkOf } from '../store/keys.ts';
import { isDurable, type LambdaContext, remainingMsOf } from './context.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import type { Engine } from './engine.ts';
import { IdempotencyError, notStarted } from './idempotency-error.ts';
import { mistake } from './options.ts';
import { isGone, settle, type Verdict } from './settle.ts';

/** How a user's function ended. `timedOut`: Middy gave up on it, and it is still running. */
export type Result = { value: unknown } | { error: unknown; timedOut?: boolean };

const isTimeout = (result: Result): boolean =>
  'error' in result && (result.timedOut || isEarlyTimeout(result.error));

/** All that differs between an HTTP response and the value of `once` or `step`. */
export interface Door {
  judge(result: Result, run: Run): Verdict | Promise<Verdict>;
  /** It throws if the result cannot be kept. */
  serialise(result: Result, run: Run): Payload;
  /** A last edit, for a result that is really going to be stored. */
  toStored?(payload: Payload): Promise<Payload>;
}

/** The one way in for `middy-idempotency-key/testing`, whose contexts carry it. Lambda's never do. */
export interface Seam {
  /** Gives the attempt to make in place of the usual one. With none, the function runs as if it had no key. */
  attempt(run: Run, usual: () => Attempt): Promise<Attempt | undefined>;
  /** Hears what `onOutcome` hears. */
  report?(outcome: Outcome): void;
  /** Gives a run to a helper whose function is not wrapped. */
  runFor?(context: object): Run | undefined;
  /** Takes the writes of a commit with no key, which are then not sent. */
  writes: unknown[];
  /** Makes `downstreamKey` steady where there is no key. */
  nonce?: string;
}

export const SEAM = Symbol.for('middy-idempotency-key/0.3/seam');
export const seamOf = (context: object): Seam | undefined => Object(context)[SEAM];

export class Run<TDoor extends Door = Door> {
  readonly engine: Engine;
  readonly door: TDoor;
  readonly context: LambdaContext;
  readonly fields: LogFields;
  readonly parent: Run | undefined;
  /** The request or `once` call that this step is part of, or else this run. */
  readonly root: Run;
  /** Only in a test. */
  seam: Seam | undefined;
  /** Stands in for the key in `downstreamKey` when there is none. */
  nonce: string | undefined;
  /** Absent for a request with no key, and for its steps. */
  hold: Hold | undefined;
  /** What is to be replayed, serialised at the moment when it was given; or why it cannot be. */
  kept: { by: 'commit' | 'return'; value: unknown; payload: Payload | Error } | undefined;
  /** What `close` made of the function's own result. */
  verdict: Verdict | undefined;

  #state: 'open' | 'closing' | 'out of time' = 'open';
  /** The steps that are running or have given a value, by label. The promises never reject. */
  readonly #steps = new Map<string, Promise<unknown>>();
  /** What a step threw. The function may have caught it, so it is remembered here. */
  #refusal: RefusalCode | undefined;
  /** Something that the function started has timed out, and may still be running: a step at any depth, or a route. */
  #runsOn = false;
  /** Settles when every commit so far has. It never rejects. */
  #commits: Promise<unknown> | undefined;
  /** What this run and its steps add to the outcome. */
  readonly #notes: Pick<Outcome, 'tookOver' | 'stepUnknown'>;

  constructor(engine: Engine, door: TDoor, context: LambdaContext, fields: LogFields, parent?: Run) {
    if (isDurable(context))
      throw mistake('a durable function cannot be protected: it enters its handler again after every wait.');
    this.engine = engine;
    this.door = door;
    this.context = context;
    this.fields = fields;
    this.parent = parent;
    this.root = parent?.root ?? this;
    this.seam = parent ? parent.seam : seamOf(context);
    this.#notes = parent ? parent.#notes : { tookOver: false };
  }

  readonly remainingMs = (): number => remainingMsOf(this.context);

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** How an error names this step or `once` call. */
  get subject(): string {
    const { step, name } = this.fields;
    return step ? `The step ${JSON.stringify(step.at(-1))}` : `The call of "${name}"`;
  }

  /** Takes the key. If it gives an ending, that is the answer, and the function must not be called. */
  open(pk: string, request: Fingerprints): Promise<Ending | undefined> {
    const { engine, fields, remainingMs } = this;
    const { cache, mode, settings } = engine;
    return this.#begin(() => {
      const table = {
        name: engine.tableName(),
        schema: engine.schema(),
        client: engine.client(),
        remainingMs,
      };
      return { table, cache, mode, ttlSeconds: settings.ttlSeconds, pk, fields, remainingMs, ...request };
    });
  }

  /** The same for a step, whose key comes from its parent's. */
  async openStep(label: string, atMostOnce: boolean): Promise<Ending | undefined> {
    const parent = this.parent as Run;
    const held = parent.hold;
    const answer =
      held &&
      (await this.#begin(() => ({
        ...held.attempt,
        pk: stepPkOf(held.attempt.pk, label),
        fields: this.fields,
        mode: modeOf('step', { ...this.engine.settings, atMostOnce }),
        cache: undefined,
        within: held.operation,
      })));
    if (answer || parent.#state !== 'out of time') return answer;
    if (this.hold) await leave(this.hold, 'not done');
    throw notStarted(this.subject, 'its parent has ended');
  }

  async #begin(usual: () => Attempt): Promise<Ending | undefined> {
    const attempt = this.seam ? await this.seam.attempt(this, usual) : usual();
    if (!attempt) return undefined;
    const start = await begin(attempt);
    if (start.kind !== 'held') {
      if (start.kind === 'refused') this.#refusal = start.code;
      return start;
    }
    this.hold = start;
    this.#notes.tookOver ||= start.tookOver;
    return undefined;
  }

  /** Gives `work` a run of its own, which this one will wait for. It throws at once if no step may start. */
  step(label: string, door: Door, work: (step: Run) => Promise<unknown>): Promise<unknown> {
    const fields = { ...this.fields, step: [...(this.fields.step ?? []), label] };
    const step = new Run(this.engine, door, this.context, fields, this);
    if (!this.isOpen) throw notStarted(step.subject, 'its parent has ended. Await it');
    if (this.#steps.has(label))
      throw new TypeError(
        `${step.subject} has already started in this attempt. Give each step its own label.`,
      );
    // A step that was refused for now, or timed out, may have worked. A step in its place would double the effect.
    if (this.kept?.by !== 'commit') {
      if (this.#refusal && !isGone(this.#refusal)) throw new IdempotencyError(this.#refusal, step.subject);
      if (this.#runsOn) throw notStarted(step.subject, 'something before it timed out');
    }
    const value = work(step);
    const onThrow = (): void => {
      this.#steps.delete(label);
      const code = step.#refusal;
      if (code === 'idempotency_outcome_unknown') this.#notes.stepUnknown = true;
      // A refusal that a retry can get past outranks a 410.
      if (code && (!this.#refusal || (isGone(this.#refusal) && !isGone(code)))) this.#refusal = code;
    };
    this.#steps.set(label, value.catch(onThrow));
    return value;
  }

  /** Commits take turns, and only one can go through. */
  async commit(value: unknown, send: (toPayload: ToPayload) => Promise<void>): Promise<void> {
    const turn = Promise.resolve(this.#commits).then(async () => {
      if (this.kept?.by === 'commit')
        throw new Error('commit has already gone through for this request. Put all writes in one commit.');
      const payload = this.serialise({ value });
      await send(() => this.#toStored(payload));
      this.kept = { by: 'commit', value, payload };
    });
    this.#commits = turn.catch(() => {});
    await turn;
  }

  /** Hears how a route that ran under this key has ended. The handler may turn its timeout into any response. */
  hear(result: Result): void {
    this.#runsOn ||= isTimeout(result);
  }

  /** Settles the key. It waits for all that the function started, since Lambda freezes whatever is left running. */
  async close(result: Result): Promise<Ending> {
    this.#state = 'closing';
    const verdict = isTimeout(result) ? 'still running' : await this.door.judge(result, this);
    this.verdict = verdict;
    if (verdict === 'store')
      this.kept ??= { by: 'return', value: Object(result).value, payload: this.serialise(result) };
    if (this.#steps.size > 0 && !(await this.#stepsEndInTime())) this.#runsOn = true;
    if (this.parent && (this.#runsOn || verdict === 'still running')) this.parent.#runsOn = true;
    if (this.#commits) await this.#commits;
    if (!this.hold) return { kind: verdict === 'store' ? 'ran' : 'freed' };

    const toPayload: ToPayload = () => this.#toStored(this.kept?.payload as Payload | Error);
    const ending = await settle(this.hold, verdict, toPayload, this.#refusal, this.#runsOn);
    // A step's parent hears of a refusal only if the step has no result to give in its place.
    if (ending.kind === 'refused') this.#refusal = ending.code;
    else if (ending.kind === 'replayed' || verdict === 'store') this.#refusal = undefined;
    return ending;
  }

  /** Tells `onOutcome`. It never rejects. */
  async report(ending: Ending): Promise<void> {
    const { settings } = this.engine;
    if (!settings.onOutcome && !this.seam) return;
    const { org, key, name } = this.fields;
    const code = ending.kind === 'refused' ? ending.code : undefined;
    const outcome = { kind: ending.kind, org, key, code, ...this.#notes, ...(name && { name }) };
    this.seam?.report?.(outcome);
    try {
      await settings.onOutcome?.(outcome);
    } catch (error) {
      log('error', 'onOutcome threw', this.fields, error);
    }
  }

  serialise(result: Result): Payload | Error {
    try {
      return this.door.serialise(result, this);
    } catch (error) {
      return error instanceof Error ? error : new Error('The result cannot be read');
    }
  }

  #toStored(payload: Payload | Error): ReturnType<ToPayload> {
    if (payload instanceof Error) throw payload;
    return this.door.toStored?.(payload) ?? payload;
  }

  async #stepsEndInTime(): Promise<boolean> {
    const limitMs = stepsMs(this);
    let timer: ReturnType<typeof setTimeout> | undefined;
    const inTime = await new Promise<boolean>((resolve) => {
      if (limitMs < 2 ** 31) timer = setTimeout(() => resolve(false), limitMs);
      Promise.all(this.#steps.values()).then(() => resolve(true));
    });
    clearTimeout(timer);
    if (inTime) return true;
    this.#state = 'out of time';
    if (!this.hold) return false;
    this.hold.operation.mayBeShort = true;
    log('warn', 'A step was still running at the deadline', this.fields);
    return false;
  }
}
