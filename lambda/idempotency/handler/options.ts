// The options that `wrap` and `once` share, and how any options are checked: once, at start-up.
import type { ModeSettings } from '../protocol/mode.ts';
import type { Outcome } from '../protocol/outcome.ts';
import { checkSchema, type TableSchema } from '../store/schema.ts';

// biome-ignore lint/suspicious/noExplicitAny: in a Middy chain there is no handler to infer these types from.
export type Unspecified = any;

/** 32 bytes, as they are or in base64; or, alone or first in a list, `'none'`. */
type GivenKey = string | Uint8Array;
type GivenKeys = GivenKey | readonly (GivenKey | null | undefined)[];

/** `TOwner` is what a function for `encryptWith` gets. */
export interface SharedOptions<TOwner = never> {
  /** Default: `IDEMPOTENCY_TABLE_NAME` in the environment, read on first use. */
  tableName?: string | undefined;
  /**
   * For a table that you already have: the names of its keys, both strings, and of its TTL attribute. Default:
   * `pk` and `expiresAt`, or `IDEMPOTENCY_TABLE_SCHEMA` if the table's name is from the environment too.
   */
  tableSchema?: TableSchema | undefined;
  /** A `DynamoDBClient` or a `DynamoDBDocumentClient`. Default: a new client, made at start-up on Lambda. */
  client?: { send(command: never): unknown } | undefined;
  /** How long a key is remembered. Default: 86400, which is 24 hours. */
  ttlSeconds?: number | undefined;
  /** The longest wait; never more than half of the remaining time. Default: 10000, well inside a gateway's 29 s. */
  waitMs?: number | undefined;
  /** After a crash, a throw or a 5xx, refuse retries instead of running them. Default: false. */
  atMostOnce?: boolean | undefined;
  /** Memory for finished records, which replay with no call. 0 turns it off. Default: 4 MiB. */
  cacheBytes?: number | undefined;
  /**
   * Encrypts all that is stored of a result. A key is 32 bytes, as a `Uint8Array` or in base64. In a list, the first
   * key encrypts and any of them decrypts; with `'none'` first, results are stored in plain. A function is asked once
   * for each keyed call. It turns the cache off. Default: no encryption, but `undefined` is an error.
   */
  encryptWith?: GivenKeys | ((owner: TOwner) => GivenKeys | Promise<GivenKeys>);
  /** Called once for each keyed request, and awaited. What it throws is logged and changes nothing. */
  onOutcome?: ((outcome: Outcome) => unknown) | undefined;
}

/** The options that `step` and `once` share. */
export interface RetryOptions {
  /** After a crash or a throw, later attempts get an `IdempotencyError` instead of running it. Default: false. */
  atMostOnce?: boolean | undefined;
  /**
   * What a throw means. `false`, or a function that gives it, keeps the failure: every attempt gets the same
   * error, and the function does not run again. With `atMostOnce`, give `true` for an error that proves that
   * nothing happened, and the retry runs. Default: a throw runs again, unless `atMostOnce` is set.
   */
  shouldRetry?: false | ((error: Unspecified) => boolean) | undefined;
}

export type SharedSettings = SharedOptions &
  ModeSettings & {
    ttlSeconds: number;
    cacheBytes: number;
    /** Only middleware inside an app has it. */
    leaseSeconds?: number;
  };

export const SHARED_DEFAULTS: SharedSettings = {
  ttlSeconds: 86_400,
  concurrency: 'wait',
  waitMs: 10_000,
  atMostOnce: false,
  cacheBytes: 4 * 1024 * 1024,
};

export type Rule = [takes: string, accepts: (value: unknown) => boolean, checksUndefined?: true];

export const isText = (value: unknown): value is string => typeof value === 'string' && value !== '';
export const isFunction = (value: unknown): boolean => typeof value === 'function';
export const isWhole = (value: unknown, least: number, most = Infinity): boolean =>
  Number.isSafeInteger(value) && Number(value) >= least && Number(value) <= most;
export const isObject = (value: unknown): value is object =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

export const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean'];

export const SHOULD_RETRY: Rule = [
  'false or a function of the error',
  (value) => value === false || isFunction(value),
];

export function oneOf(...choices: string[]): Rule {
  const quoted = choices.map((choice) => `'${choice}'`);
  return [
    `${quoted.slice(0, -1).join(', ')} or ${quoted.at(-1)}`,
    (value) => choices.includes(value as string),
  ];
}

export const SHARED_RULES: Record<keyof SharedOptions, Rule> = {
  tableName: ["a table's name or ARN", isText],
  tableSchema: [
    '{ partitionKey, sortKey, ttlAttribute }',
    (value) => isObject(value) && Boolean(checkSchema(value)),
  ],
  client: ['a DynamoDBClient or a DynamoDBDocumentClient', (value) => isFunction(Object(value).send)],
  ttlSeconds: ['a whole number of seconds, 1 or more', (value) => isWhole(value, 1)],
  waitMs: ['a whole number of milliseconds, 0 or more', (value) => isWhole(value, 0)],
  atMostOnce: FLAG,
  cacheBytes: ['a whole number of bytes, 0 or more', (value) => isWhole(value, 0)],
  // A variable that is not set must not turn encryption off. The keys themselves are checked as they are read.
  encryptWith: [
    "a key, a list of keys or a function, and is undefined. To store in plain, give 'none' or leave it out",
    (value) => value !== undefined,
    true,
  ],
  onOutcome: ['a function of the outcome', isFunction],
};

/** Most options keep their default if they are `undefined`. `prefix` leads the names of nested options in errors. */
export function parseOptions<T>(options: unknown, rules: Record<string, Rule>, defaults: T, prefix = ''): T {
  if (options !== undefined && !isObject(options)) throw setupError('the options must be an object.');
  const settings = { ...defaults };
  for (const [name, value] of Object.entries(options ?? {})) {
    const [takes, accepts, checksUndefined] = (Object.hasOwn(rules, name) && rules[name]) || [];
    if (!accepts) {
      throw setupError(
        `there is no option "${prefix}${name}". The options are ${Object.keys(rules).join(', ')}.`,
      );
    }
    if (value === undefined && !checksUndefined) continue;
    if (!accepts(value)) throw setupError(`the "${prefix}${name}" option takes ${takes}.`);
    settings[name as keyof T] = value;
  }
  return settings;
}

/** A mistake in the user's code or setup, which no retry can mend. */
export function setupError(message: string): TypeError {
  return new TypeError(`middy-idempotency-key: ${message}`);
}
