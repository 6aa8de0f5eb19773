// The life of one call of a user's function, be it a handler, a `once` function or a step:
// `open`, then any steps and commits, then `close`. Nothing else opens or settles a key.
import type { Attempt, Ending, Hold, ToJson } from '../protocol/attempt.ts';
import { stepsMs } from '../protocol/budgets.ts';
import { type LogFields, log } from '../protocol/log.ts';
import { modeOf } from '../protocol/mode.ts';
import type { Outcome, RefusalCode } from '../protocol/outcome.ts';
import { begin, leave } from '../protocol/protocol.ts';
import type { Fingerprints } from '../store/entry.ts';
import { stepPkOf } from '../store/keys.ts';
import { type LambdaContext, remainingMsOf } from './context.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import type { Engine } from './engine.ts';
import { isGone, settle, type Verdict } from './settle.ts';

/** How a user's function ended. `timedOut`: Middy gave up on it, and it is still running. */
export type Result = { value: unknown } | { error: unknown; timedOut?: boolean };

/** All that differs between an HTTP response and the value of `once` or `step`. */
export interface Door {
  judge(result: Result, run: Run): Verdict | Promise<Verdict>;
  /** Gives `undefined` for a value that cannot be kept. */
  serialise(value: unknown): string | undefined;
  /** Turns a value's JSON into what is stored. */
  storeAs?: ((json: string) => ReturnType<ToJson>) | undefined;
}

export class Run<TDoor extends Door = Door> {
  readonly engine: Engine;
  readonly door: TDoor;
  readonly context: LambdaContext;
  readonly fields: LogFields;
  readonly parent: Run | undefined;
  /** The request or `once` call that this step is part of, or else this run. */
  readonly root: Run;
  /** Stands in for the key in `downstreamKey` when there is none. */
  nonce: string | undefined;
  /** Absent for a request with no key, and for its steps. */
  hold: Hold | undefined;
  /** The value that is to be replayed, and its JSON at the moment when it was committed or returned. */
  kept: { by: 'commit' | 'return'; value: unknown; json: string | undefined } | undefined;

  #state: 'open' | 'closing' | 'out of time' = 'open';
  /** The steps that are running or have given a value, by label. The promises never reject. */
  readonly #steps = new Map<string, Promise<unknown>>();
  /** What a step threw. The function may have caught it, so it is remembered here. */
  #refusal: RefusalCode | undefined;
  /** Settles when every commit so far has. It never rejects. */
  #commits: Promise<unknown> | undefined;
  /** What this run and its steps add to the outcome. */
  readonly #notes: Pick<Outcome, 'tookOver' | 'stepUnknown'>;

  constructor(engine: Engine, door: TDoor, context: LambdaContext, fields: LogFields, parent?: Run) {
    this.engine = engine;
    this.door = door;
    this.context = context;
    this.fields = fields;
    this.parent = parent;
    this.root = parent?.root ?? this;
    this.#notes = parent ? parent.#notes : { tookOver: false };
  }

  readonly remainingMs = (): number => remainingMsOf(this.context);

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** Takes the key. If it gives an ending, that is the answer, and the function must not be called. */
  open(pk: string, request: Fingerprints): Promise<Ending | undefined> {
    const { engine, fields, remainingMs } = this;
    const { cache, mode, settings } = engine;
    const table = { name: engine.tableName(), client: engine.client() };
    return this.#begin({ table, cache, mode, life: settings, pk, fields, remainingMs, ...request });
  }

  /** The same for a step, whose key comes from its parent's. */
  async openStep(label: string, atMostOnce: boolean): Promise<Ending | undefined> {
    const parent = this.parent as Run;
    const held = parent.hold;
    const answer =
      held &&
      (await this.#begin({
        ...held.attempt,
        pk: stepPkOf(held.attempt.pk, label),
        fields: this.fields,
        mode: modeOf('step', { ...this.engine.settings, atMostOnce }),
        life: held.claim,
      }));
    if (answer || parent.#state !== 'out of time') return answer;
    if (this.hold) await leave(this.hold, 'not done');
    throw new Error('The step did not start, because its parent has ended.');
  }

  async #begin(attempt: Attempt): Promise<Ending | undefined> {
    const start = await begin(attempt);
    if (start.kind !== 'held') return this.#end(start);
    this.hold = start;
    this.#notes.tookOver ||= start.tookOver;
    return undefined;
  }

  /** Gives `work` a run of its own, which this one will wait for. */
  async step(label: string, door: Door, work: (step: Run) => Promise<unknown>): Promise<unknown> {
    const name = `The step ${JSON.stringify(label)}`;
    if (!this.isOpen) throw new Error(`${name} did not start, because its parent has ended. Await it.`);
    if (this.#steps.has(label))
      throw new TypeError(`${name} has already started in this attempt. Give each step its own label.`);
    const fields = { ...this.fields, step: [...(this.fields.step ?? []), label] };
    const step = new Run(this.engine, door, this.context, fields, this);
    const value = work(step);
    const forget = (): void => {
      this.#steps.delete(label);
      const code = step.#refusal;
      if (code === 'idempotency_outcome_unknown') this.#notes.stepUnknown = true;
      // A refusal that a retry can get past outranks a 410.
      if (code && (!this.#refusal || (isGone(this.#refusal) && !isGone(code)))) this.#refusal = code;
    };
    this.#steps.set(label, value.catch(forget));
    return value;
  }

  /** Commits take turns, and only one can go through. */
  async commit(value: unknown, send: (toJson: ToJson) => Promise<void>): Promise<void> {
    const turn = Promise.resolve(this.#commits).then(async () => {
      if (this.kept?.by === 'commit')
        throw new Error('commit has already gone through for this request. Put all writes in one commit.');
      const json = this.door.serialise(value);
      await send(() => this.#toStored(json));
      this.kept = { by: 'commit', value, json };
    });
    this.#commits = turn.catch(() => {});
    await turn;
  }

  /** Settles the key. It waits for all that the function started, since Lambda freezes whatever is left running. */
  async close(result: Result): Promise<Ending> {
    this.#state = 'closing';
    const timedOut = 'error' in result && (result.timedOut || isEarlyTimeout(result.error));
    const verdict = timedOut ? 'still running' : await this.door.judge(result, this);
    if (verdict === 'store' && 'value' in result)
      this.kept ??= { by: 'return', value: result.value, json: this.door.serialise(result.value) };
    const stepsRunOn = this.#steps.size > 0 && !(await this.#stepsEndInTime());
    if (this.#commits) await this.#commits;
    if (!this.hold) return { kind: verdict === 'store' ? 'ran' : 'freed' };
    const toJson: ToJson = () => this.#toStored(this.kept?.json);
    return this.#end(await settle(this.hold, verdict, toJson, this.#refusal, stepsRunOn));
  }

  /** Tells `onOutcome`. It never rejects. */
  async report(ending: Ending): Promise<void> {
    const { settings } = this.engine;
    if (!settings.onOutcome) return;
    const { org, key, name } = this.fields;
    const code = ending.kind === 'refused' ? ending.code : undefined;
    try {
      await settings.onOutcome({ kind: ending.kind, org, key, code, ...this.#notes, ...(name && { name }) });
    } catch (error) {
      log('error', 'onOutcome threw', this.fields, error);
    }
  }

  /** Leaves in `#refusal` what a parent must know if this step throws. */
  #end(ending: Ending): Ending {
    if (ending.kind === 'refused') this.#refusal = ending.code;
    if (ending.kind === 'replayed') this.#refusal = undefined;
    return ending;
  }

  #toStored(json: string | undefined): ReturnType<ToJson> {
    return this.door.storeAs && json !== undefined ? this.door.storeAs(json) : json;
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
    if (this.hold) log('warn', 'A step was still running at the deadline', this.fields);
    return false;
  }
}
