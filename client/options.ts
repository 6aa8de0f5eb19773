/**
 * The options of `idempotentFetch`.
 *
 * @example
 * const options: IdempotentFetchOptions = { maxAttempts: 3, methods: ['POST', 'DELETE'] };
 */
export interface IdempotentFetchOptions {
  /** How many times the request is sent at most. Default: 5. */
  maxAttempts?: number | undefined;
  /** Default: 35000, a little longer than API Gateway waits for a function. */
  attemptTimeoutMs?: number | undefined;
  /** The pause after the first attempt is between half of this and all of it, and then doubles. Default: 500. */
  baseDelayMs?: number | undefined;
  /** The longest pause. A response whose `Retry-After` asks for more is returned. Default: 60000. */
  maxDelayMs?: number | undefined;
  /** Default: `Idempotency-Key`. */
  header?: string | undefined;
  /** The methods that get a key. Default: POST and PATCH. Either is sent only once if it has no key. */
  methods?: readonly string[] | undefined;
  /**
   * When a keyed `text/event-stream` breaks, send the request again and go on from the same byte. Default: false,
   * because the second request runs the handler again if the first one failed.
   */
  resumeStream?: boolean | undefined;
  /**
   * A `text/event-stream` has broken once a read has waited this long. With `resumeStream` the request is sent again,
   * and otherwise the body fails with a `TimeoutError`. Default: no limit.
   */
  idleTimeoutMs?: number | undefined;
}

export type Settings = { [N in keyof IdempotentFetchOptions]-?: NonNullable<IdempotentFetchOptions[N]> };

/** The methods that HTTP does not make safe to repeat. */
export const UNSAFE = ['POST', 'PATCH'];

const DEFAULTS: Settings = {
  maxAttempts: 5,
  attemptTimeoutMs: 35_000,
  baseDelayMs: 500,
  maxDelayMs: 60_000,
  header: 'Idempotency-Key',
  methods: UNSAFE,
  resumeStream: false,
  idleTimeoutMs: Infinity,
};

/** A timer set for longer than this fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

export function settingsOf(options: IdempotentFetchOptions = {}): Settings {
  const settings = { ...DEFAULTS };
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(DEFAULTS, name)) throw new TypeError(`idempotentFetch has no option "${name}".`);
    if (value === undefined) continue;
    const least = name.endsWith('DelayMs') ? 0 : 1;
    if (name === 'header') {
      if (typeof value !== 'string' || value === '') throw new TypeError('The "header" option takes a name.');
    } else if (name === 'methods') {
      if (!Array.isArray(value) || value.length === 0 || !value.every(isMethod))
        throw new TypeError(`The "methods" option takes a non-empty array, such as ['POST', 'DELETE'].`);
    } else if (name === 'resumeStream') {
      if (typeof value !== 'boolean') throw new TypeError('The "resumeStream" option takes true or false.');
    } else if (!Number.isInteger(value) || value < least || value > MAX_TIMER_MS) {
      throw new TypeError(`The "${name}" option takes a whole number from ${least} to ${MAX_TIMER_MS}.`);
    }
    Object.assign(settings, { [name]: value });
  }
  return settings;
}

const isMethod = (value: unknown): boolean => typeof value === 'string' && /^[\w-]+$/.test(value);
