// What a crash test counts: for each name, a running total of the user's own, or the calls to some fakes.
import { isFunction } from '../../lambda/idempotency/handler/options.ts';
import { describeError } from '../report/errors.ts';
import { intercepting, services } from './scope.ts';
import type { Service } from './service.ts';

export type Totals = Record<string, number>;

export class Effects {
  /** The name that each fake goes by. If it is part of several totals, that is the first. */
  readonly fakes = new Map<Service, string>();
  readonly #totals = new Map<string, Service[] | (() => unknown)>();

  constructor(effects: Record<string, unknown>) {
    for (const [name, given] of Object.entries(effects)) {
      const total = totalOf(name, given);
      this.#totals.set(name, total);
      for (const service of Array.isArray(total) ? total : [])
        if (!this.fakes.has(service)) this.fakes.set(service, name);
    }
  }

  get names(): string[] {
    return [...this.#totals.keys()];
  }

  get hasPlainTotal(): boolean {
    return [...this.#totals.values()].some(isFunction);
  }

  /** The fakes that make up a total. A plain total has none. */
  fakesOf(name: string): Service[] {
    const total = this.#totals.get(name);
    return Array.isArray(total) ? total : [];
  }

  async count(name: string): Promise<number> {
    const total = this.#totals.get(name) ?? [];
    if (Array.isArray(total)) return total.reduce((sum, service) => sum + service.total, 0);
    const count = await (isSpy(total) ? askSpy(name, total) : ask(name, total));
    if (Number.isFinite(count)) return count as number;
    const got = typeof count === 'number' || count == null ? count : `a value of type ${typeof count}`;
    throw new TypeError(`${subjectOf(name)} must give a running total as a number, and gave ${got}.`);
  }
}

export const subjectOf = (name: string): string => `The effect ${JSON.stringify(name)}`;

function totalOf(name: string, given: unknown): Service[] | (() => unknown) {
  const service = services.get(given as object);
  if (service) return [service];
  if (isFunction(given)) return given as () => unknown;
  if (!Array.isArray(given))
    throw new TypeError(
      `crashTest needs a function for the effect ${JSON.stringify(name)}: a fake from fakeService, a list of ` +
        'them, or a function that gives a running total.',
    );
  const members = given.map((member) => services.get(member));
  if (given.some(isSpy)) throw spyInPlaceOfFake(name);
  if (members.length === 0 || members.includes(undefined))
    throw new TypeError(
      `${subjectOf(name)} is a list, so it must have only fakes from fakeService, and at least one.`,
    );
  return [...new Set(members as Service[])];
}

async function ask(name: string, total: () => unknown): Promise<unknown> {
  try {
    return await total();
  } catch (cause) {
    throw new Error(`${subjectOf(name)} could not be counted. It threw ${describeError(cause)}`, { cause });
  }
}

/** A spy may rightly stand for a running total. If it stands for a fake, this call must not take effect. */
async function askSpy(name: string, spy: () => unknown): Promise<unknown> {
  const mistake = spyInPlaceOfFake(name);
  const count = await intercepting(
    () => Promise.reject(mistake),
    () => ask(name, spy).catch(() => undefined),
  );
  if (!Number.isFinite(count)) throw mistake;
  return count;
}

/** Jest's, Vitest's and `node:test`'s have `mock`. */
function isSpy(value: unknown): boolean {
  return isFunction(value) && Boolean(Object(value).mock ?? Object(value).isSinonProxy);
}

function spyInPlaceOfFake(name: string): TypeError {
  return new TypeError(
    `${subjectOf(name)} is a spy, which crashTest cannot count or make fail. Make a fake with fakeService, give ` +
      'it to the spy with mockImplementation(fake), and put the fake itself in "effects".',
  );
}
