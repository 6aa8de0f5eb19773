// How far one attempt has come through the work that earlier attempts left half done.
//
// A check at the top of a handler can meet the first attempt's own write, and answer before the steps are reached.
// That answer is stored like any other, so the rest of the work is never done. The record is marked if the attempt:
//
//   left out a step that the key's item lists, and reached no new step in its place
//   took up a paused key, and called neither a step nor downstreamKey
//   took over an abandoned claim, called neither, and gave a 4xx or a kept failure
type Labels = readonly string[];

const isInside = (step: Labels, outer: Labels): boolean =>
  step.length > outer.length && outer.every((label, depth) => label === step[depth]);

/** Only an attempt that has resumed a key or taken it over has one. */
export class Progress {
  readonly #listed: Labels[];
  readonly #wasPaused: boolean;
  /** The steps that the attempt has called, by their labels as JSON. */
  readonly #reached = new Map<string, Labels>();
  /** Those that gave a stored result or the 410, so that the steps inside them could not be called. */
  readonly #answered = new Set<string>();
  #hasCalledOut = false;
  #isRejection = false;

  constructor(listed: Labels[], wasPaused: boolean) {
    this.#listed = listed;
    this.#wasPaused = wasPaused;
  }

  noteStepReached(labels: Labels): void {
    this.#reached.set(JSON.stringify(labels), labels);
  }

  noteStepAnswered(labels: Labels): void {
    this.#answered.add(JSON.stringify(labels));
  }

  noteCallOut(): void {
    this.#hasCalledOut = true;
  }

  noteAnswer(isRejection: boolean): void {
    this.#isRejection = isRejection;
  }

  /** The listed steps that were left out, which may be none; or `undefined` if the answer did not come early. */
  unreachedSteps(): Labels[] | undefined {
    const known = new Set(this.#listed.map((labels) => JSON.stringify(labels)));
    // A step around a listed one is not new. It is missing from the list only because it threw.
    const newSteps = [...this.#reached]
      .filter(([json, labels]) => !known.has(json) && !this.#listed.some((step) => isInside(step, labels)))
      .map(([, labels]) => labels);
    const leftOut = this.#listed.filter((labels) => {
      if (this.#reached.has(JSON.stringify(labels))) return false;
      const around = this.#lastReachedAround(labels);
      return !this.#answered.has(JSON.stringify(around)) && !newSteps.some((step) => isInside(step, around));
    });
    if (leftOut.length > 0) return leftOut;
    const hasWorked = this.#reached.size > 0 || this.#hasCalledOut;
    return !hasWorked && (this.#wasPaused || this.#isRejection) ? [] : undefined;
  }

  /** The innermost step around this one that was called. No labels stand for the handler itself. */
  #lastReachedAround(labels: Labels): Labels {
    const outer = labels.slice(0, -1);
    return outer.length === 0 || this.#reached.has(JSON.stringify(outer))
      ? outer
      : this.#lastReachedAround(outer);
  }
}
