// An operation is everything done under one key: every attempt, and every step of each.
//
// A step has an item of its own, found by its labels. What ties that item to one operation is time: all of an
// operation's steps end when it does, and an attempt decides once, as it begins, which operation it is part of.
// So it sees all of the finished steps or none of them, however long it then runs.
import { type Claim, endOf, type Readable, type State, type StepList } from '../store/entry.ts';
import { Progress } from './progress.ts';

/** TTL must not sweep a step from under an attempt that began just in time. Lambda's longest takes 15 minutes. */
export const STEP_GRACE_SECONDS = 3600;
/** An instance with a slow clock must not see the steps of an operation that one with a fast clock has ended. */
const CLOCK_MARGIN_MS = 2000;
/** The list shares an item with a response of up to 400,000 bytes. */
export const MOST_LISTED_STEPS = 100;
export const MOST_LISTED_BYTES = 6000;

/** One attempt's view of its operation. The attempt's steps share it. */
export class Operation {
  /** Of its request or `once` call. */
  readonly pk: string;
  readonly leaseEndsAtMs: number;
  readonly #beganAtMs: number;
  #endsAt: number;
  /** The labels, as JSON, of each step that has or may have an item. */
  readonly #steps: Set<string>;
  /** There may be steps that `#steps` does not have. */
  #isIncomplete: boolean;
  /** Another service may have acted under a `downstreamKey`, or a route under a record of its own. */
  #mayHaveActedElsewhere: boolean;
  readonly #progress: Progress | undefined;

  constructor(
    claim: Claim,
    beganAtMs: number,
    { tookOver, resumed }: Record<'tookOver' | 'resumed', boolean>,
  ) {
    this.pk = claim.pk;
    this.leaseEndsAtMs = claim.leaseEndsAtMs;
    this.#beganAtMs = beganAtMs;
    this.#endsAt = endOf(claim);
    this.#steps = new Set(claim.steps?.labels.map((labels) => JSON.stringify(labels)));
    // An attempt lists its steps as it ends, so one that crashed has listed none.
    this.#isIncomplete = tookOver || Boolean(claim.steps?.isIncomplete);
    // A paused item does not say why it is paused.
    this.#mayHaveActedElsewhere = resumed;
    if (tookOver || resumed) this.#progress = new Progress(claim.steps?.labels ?? [], resumed);
  }

  /** If so, the key belongs to this request, and a failure pauses it. */
  get mayBeHalfDone(): boolean {
    return this.#mayHaveActedElsewhere || this.#isIncomplete || this.#steps.size > 0;
  }

  /** Epoch seconds. An attempt that begins later is part of a new operation. */
  get endsAt(): number {
    return this.#endsAt;
  }

  /**
   * Whether a step's item is part of this operation. So is one from an earlier operation that has not ended yet:
   * `forget` and version 0.2 both delete a key and leave its steps, and those steps must not run again.
   */
  owns(step: Readable): boolean {
    return endOf(step) >= this.#endsAt || endOf(step) * 1000 > this.#beganAtMs + CLOCK_MARGIN_MS;
  }

  noteStepCalled(labels: readonly string[]): void {
    this.#progress?.noteStepReached(labels);
  }

  /** Takes in a step that an earlier attempt left. Later steps build on it, so they must not outlast it. */
  noteStepFound(labels: readonly string[], step: Readable, state: State): void {
    // A running step has no result yet, and its claim may be only a late copy of a call from an earlier operation.
    if (state !== 'running') this.#endsAt = Math.min(this.#endsAt, endOf(step));
    if (state !== 'running') this.#progress?.noteStepAnswered(labels);
    // An attempt that failed to list this step has not listed the steps inside it either.
    if (!this.#steps.has(JSON.stringify(labels))) this.noteUnlistedSteps();
    this.noteStepClaimed(labels);
  }

  noteStepClaimed(labels: readonly string[]): void {
    this.#steps.add(JSON.stringify(labels));
  }

  noteStepFreed(labels: readonly string[]): void {
    this.#steps.delete(JSON.stringify(labels));
  }

  markMayBeHalfDone(): void {
    this.#mayHaveActedElsewhere = true;
    this.#progress?.noteCallOut();
  }

  /** The function has given the result that is to be stored. */
  noteAnswer(isRejection: boolean): void {
    this.#progress?.noteAnswer(isRejection);
  }

  noteUnlistedSteps(): void {
    this.#isIncomplete = true;
  }

  /** The list for a key that is left unfinished, or `undefined` if no step can have left an item. */
  unfinishedStepList(): StepList | undefined {
    return this.#isIncomplete || this.#steps.size > 0 ? this.#stepList() : undefined;
  }

  /** The list for a record, where it serves only the command. An empty one would tell it nothing, unless it is marked. */
  finishedStepList(): StepList | undefined {
    const unreached = this.#progress?.unreachedSteps();
    if (unreached) return { ...this.#stepList(), unreached };
    return this.#steps.size > 0 ? this.#stepList() : undefined;
  }

  #stepList(): StepList {
    const labels: string[][] = [];
    let bytes = 0;
    for (const json of this.#steps) {
      bytes += Buffer.byteLength(json) + 1;
      if (labels.length === MOST_LISTED_STEPS || bytes > MOST_LISTED_BYTES)
        return { labels, isIncomplete: true };
      labels.push(JSON.parse(json));
    }
    return { labels, isIncomplete: this.#isIncomplete };
  }
}
