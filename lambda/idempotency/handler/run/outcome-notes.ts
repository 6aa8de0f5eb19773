// What a request or a `once` call, and its steps, have to tell `onOutcome`.
import type { Ending, Hold, Identity } from '../../protocol/attempt.ts';
import type { Outcome } from '../../protocol/outcome.ts';

export class OutcomeNotes {
  readonly #notes: Pick<Outcome, 'tookOver' | 'resumed' | 'stepUnknown'> = { tookOver: false };

  noteHold({ tookOver, resumed }: Hold): void {
    this.#notes.tookOver ||= tookOver;
    if (resumed) this.#notes.resumed = true;
  }

  noteUnknownStep(): void {
    this.#notes.stepUnknown = true;
  }

  outcomeOf({ org, key, name }: Identity, ending: Ending): Outcome {
    const { paused } = ending;
    const kind = ending.kind === 'given up' ? 'freed' : ending.kind;
    const code = ending.kind === 'refused' ? ending.code : undefined;
    return { kind, org, key, code, ...this.#notes, ...(name && { name }), ...(paused && { paused }) };
  }
}
