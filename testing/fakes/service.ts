// The service behind a fake: the keys that it knows, and the calls that have taken effect.
import { differenceOf, type Snapshot, snapshotOf } from './arguments.ts';

/** `repeated`: the key was known. `mismatched`: it was known with other arguments. `injected`: a trial's error. */
export type Reply =
  | { kind: 'acted'; value: unknown; hadKey: boolean }
  | { kind: 'repeated'; value: unknown }
  | { kind: 'threw' | 'injected'; error: unknown }
  | { kind: 'mismatched'; error: Error };

export interface ServiceSettings {
  key?: (...args: unknown[]) => unknown;
  errors: readonly unknown[];
  timeouts?: readonly unknown[];
}

export class Service {
  /** The arguments of each call that took effect. It is the user's, who may empty it. */
  readonly calls: unknown[][] = [];
  readonly errors: readonly unknown[];
  /** Empty if the user gave none. */
  readonly timeouts: readonly unknown[];

  readonly #work: (...args: unknown[]) => unknown;
  readonly #keyOf: ServiceSettings['key'];
  /** The keys that have taken effect or are in flight. */
  readonly #known = new Map<unknown, { args: Snapshot[]; reply: Promise<Reply> }>();
  #total = 0;

  constructor(work: (...args: unknown[]) => unknown, { key, errors, timeouts = [] }: ServiceSettings) {
    this.#work = work;
    this.#keyOf = key;
    this.errors = [...errors];
    this.timeouts = [...timeouts];
  }

  get takesKeys(): boolean {
    return this.#keyOf !== undefined;
  }

  /** How many calls have taken effect. */
  get total(): number {
    return this.#total;
  }

  /** It never rejects. */
  async call(self: unknown, args: unknown[]): Promise<Reply> {
    try {
      const key = this.#keyOf?.(...args) ?? undefined;
      if (key === undefined) return await this.#act(self, args, false);
      // An object, such as a promise, would equal no other key, and every retry would look like a repeat.
      if (Object(key) === key)
        throw new TypeError(
          'The "key" of a fakeService must give a string or undefined, and cannot be async.',
        );
      return await this.#callWithKey(key, self, args);
    } catch (error) {
      return { kind: 'threw', error };
    }
  }

  async #callWithKey(key: unknown, self: unknown, args: unknown[]): Promise<Reply> {
    const snapshot = snapshotOf(args);
    const first = this.#known.get(key);
    if (!first) {
      const reply = this.#act(self, args, true);
      this.#known.set(key, { args: snapshot, reply });
      if ((await reply).kind === 'threw') this.#known.delete(key);
      return reply;
    }
    const difference = differenceOf(first.args, snapshot);
    if (difference) {
      const error = new Error(`This idempotency key was first used with other arguments: ${difference}.`);
      return { kind: 'mismatched', error };
    }
    const reply = await first.reply;
    return reply.kind === 'acted' ? { kind: 'repeated', value: reply.value } : reply;
  }

  async #act(self: unknown, args: unknown[], hadKey: boolean): Promise<Reply> {
    try {
      const value = await this.#work.apply(self, args);
      this.#total++;
      this.calls.push(args);
      return { kind: 'acted', value, hadKey };
    } catch (error) {
      return { kind: 'threw', error };
    }
  }
}
