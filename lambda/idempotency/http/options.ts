import {
  FLAG,
  isFunction,
  isObject,
  isText,
  isWhole,
  oneOf,
  parseOptions,
  type Rule,
  SHARED_DEFAULTS,
  SHARED_RULES,
  type SharedOptions,
  type SharedSettings,
  setupError,
  type Unspecified,
} from '../handler/options.ts';
import { formatAsJson, type Refusal } from './refusals.ts';
import { type GatewayResponse, isStoredByDefault } from './response.ts';

type Reader<TEvent, TValue> = (event: TEvent, context?: Unspecified) => TValue | Promise<TValue>;

/**
 * The options of `wrap` and `idempotency`.
 *
 * @example
 * const options: IdempotencyOptions = { org: 'my-shop', required: true, ttlSeconds: 7 * 86_400 };
 */
export interface IdempotencyOptions<TEvent = Unspecified, TResult = Unspecified>
  extends SharedOptions<{ org: string; key: string }> {
  /**
   * Whose keys these are: a string for one tenant, or a function that gives a non-empty string or a finite
   * number. Never use a value that a caller can choose. Default: the authorizer's `orgId` or `org_id`.
   */
  org?: string | Reader<TEvent, unknown> | undefined;
  /** Default: `Idempotency-Key`. */
  header?: string | undefined;
  /** Gives the key in place of a header: a string, a safe integer, or `undefined` or `null` for none. */
  key?: Reader<TEvent, string | number | null | undefined> | undefined;
  /** Up to 1024. Default: 128. */
  maxKeyLength?: number | undefined;
  /** Refuse a write that has no key. Default: false. */
  required?: boolean | undefined;
  /** Default: POST and PATCH, the methods that HTTP does not make safe to repeat. */
  methods?: readonly string[] | undefined;
  /** What counts beside the method and the path, or a function that gives what to hash in place of the body. */
  fingerprint?:
    | {
        /** Default: false. */
        query?: boolean | undefined;
        /** `'json'` ignores whitespace and the order of keys, and `'none'` the whole body. Default: `'bytes'`. */
        body?: 'bytes' | 'json' | 'none' | undefined;
      }
    | Reader<TEvent, string | Uint8Array>
    | undefined;
  /**
   * What a duplicate does while the first request runs: `'wait'` for its response (the default), or `'reject'`
   * with a 429 at once. `'race'` and `'optimistic'` run the handler too, and are safe only with `commit`.
   */
  concurrency?: 'wait' | 'reject' | 'race' | 'optimistic' | undefined;
  /** Return false to store nothing, so that the retry runs. Default: true, except for 5xx and the statuses that ask for a retry. */
  shouldStore?: ((response: TResult) => boolean | Promise<boolean>) | undefined;
  /** Gets a copy of the response, and gives what is stored and replayed. If it gives nothing, retries get a 410. */
  storeAs?: ((response: TResult) => unknown) | undefined;
  /** Store and replay cookies. Default: false, since anyone in the org who has the key would get them. */
  replayCookies?: boolean | undefined;
  /** Builds the response for a refusal. `Retry-After` and `X-Should-Retry` are added afterwards. */
  formatRefusal?: ((refusal: Refusal) => GatewayResponse) | undefined;
}

type Filled<Name extends keyof IdempotencyOptions> = { [N in Name]: NonNullable<IdempotencyOptions[N]> };

export type Settings = SharedSettings &
  Pick<IdempotencyOptions, 'key' | 'storeAs'> &
  Filled<Exclude<keyof IdempotencyOptions, keyof SharedSettings | 'key' | 'storeAs'>> & {
    /** The names of the options that the user has set. */
    given: readonly string[];
  };

const DEFAULTS: Omit<Settings, 'org'> = {
  ...SHARED_DEFAULTS,
  header: 'Idempotency-Key',
  maxKeyLength: 128,
  required: false,
  methods: ['POST', 'PATCH'],
  fingerprint: {},
  shouldStore: isStoredByDefault,
  replayCookies: false,
  formatRefusal: formatAsJson,
  given: [],
};

const isToken = (value: unknown): boolean => typeof value === 'string' && /^[\w!#$%&'*+.^`|~-]+$/.test(value);

const RULES: Record<keyof IdempotencyOptions, Rule> = {
  org: ['a non-empty string or a function of the event', (value) => isText(value) || isFunction(value)],
  header: ['the name of an HTTP header', isToken],
  key: ['a function of the event', isFunction],
  maxKeyLength: ['a whole number from 1 to 1024', (value) => isWhole(value, 1, 1024)],
  required: FLAG,
  methods: [
    "a non-empty array of HTTP methods, such as ['POST', 'PUT']",
    (value) => Array.isArray(value) && value.length > 0 && value.every(isToken),
  ],
  fingerprint: [
    '{ query, body } or a function of the event',
    (value) => isObject(value) || isFunction(value),
  ],
  concurrency: oneOf('wait', 'reject', 'race', 'optimistic'),
  shouldStore: ['a function of the response', isFunction],
  storeAs: ['a function of the response', isFunction],
  replayCookies: FLAG,
  formatRefusal: ['a function of the refusal', isFunction],
  ...SHARED_RULES,
};

/** `defaults` and `rules` are those that depend on the way in. */
export function settingsOf(
  options: IdempotencyOptions | undefined,
  defaults: Pick<Settings, 'org'> & Partial<Settings>,
  rules?: Record<string, Rule>,
): Settings {
  const settings = parseOptions<Settings>(options, { ...RULES, ...rules }, { ...DEFAULTS, ...defaults });
  const { concurrency, fingerprint } = settings;
  if (options?.key && options.header)
    throw setupError('give the "key" option or the "header" option, not both.');
  if (settings.atMostOnce && (concurrency === 'race' || concurrency === 'optimistic')) {
    throw setupError(
      `the "atMostOnce" option needs a claim, which concurrency: '${concurrency}' does not take.`,
    );
  }
  if (typeof fingerprint === 'object') {
    const parts = { query: FLAG, body: oneOf('bytes', 'json', 'none') };
    settings.fingerprint = parseOptions(fingerprint, parts, {}, 'fingerprint.');
  }
  settings.methods = settings.methods.map((method) => method.toUpperCase());
  settings.given = Object.keys(options ?? {}).filter((name) => Object(options)[name] !== undefined);
  return settings;
}
