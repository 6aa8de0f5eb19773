// The steps that one run has started, and what their failures mean for the run and for its later steps.
import { isPermanent, type RefusalCode } from '../../protocol/outcome.ts';
import { IdempotencyError } from '../idempotency-error.ts';

export class Steps {
  /** The steps that are running or have given a value, by label. The promises never reject. */
  readonly #started = new Map<string, Promise<void>>();
  readonly #running = new Set<string>();
  #refusal: RefusalCode | undefined;

  /** Why a step was refused. The function may have caught the error, so it is remembered here. */
  get refusal(): RefusalCode | undefined {
    return this.#refusal;
  }

  get isAnyRunning(): boolean {
    return this.#running.size > 0;
  }

  /** The labels of the steps that have not ended. */
  get running(): string[] {
    return [...this.#running];
  }

  /** The label of a step that threw may be tried again. `subject` names the new step in the error. */
  checkLabelIsFree(label: string, subject: string): void {
    if (this.#started.has(label))
      throw new TypeError(`${subject} has already started in this attempt. Give each step its own label.`);
  }

  /** A refusal that a retry can get past is thrown again, for the step that `subject` names. */
  checkNoneRefused(subject: string): void {
    if (this.#refusal && !isPermanent(this.#refusal)) throw new IdempotencyError(this.#refusal, subject);
  }

  /** `ownRefusal` is asked if the step throws. */
  add(label: string, value: Promise<unknown>, ownRefusal: () => RefusalCode | undefined): void {
    const onValue = (): void => {
      this.#running.delete(label);
    };
    const onThrow = (): void => {
      this.#running.delete(label);
      this.#started.delete(label);
      const code = ownRefusal();
      // A refusal that a retry can get past outranks a 410.
      if (code && (!this.#refusal || (isPermanent(this.#refusal) && !isPermanent(code))))
        this.#refusal = code;
    };
    this.#running.add(label);
    this.#started.set(label, value.then(onValue, onThrow));
  }

  /** Gives false if a step is still running after `limitMs`. */
  async waitForAll(limitMs: number): Promise<boolean> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    const inTime = await new Promise<boolean>((resolve) => {
      if (limitMs < 2 ** 31) timer = setTimeout(() => resolve(false), limitMs);
      Promise.all(this.#started.values()).then(() => resolve(true));
    });
    clearTimeout(timer);
    return inTime;
  }
}
