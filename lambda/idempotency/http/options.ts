// The options, checked and given their defaults once, at start-up.
import type { Outcome } from '../protocol/outcome.ts';
import type { FingerprintOption } from './fingerprint.ts';
import { orgFromAuthorizer } from './identity.ts';
import type { Refusal } from './refusals.ts';
import { formatAsJson, type GatewayResponse, isStoredByDefault } from './response.ts';

// biome-ignore lint/suspicious/noExplicitAny: in a Middy chain there is no handler to infer these types from.
export type Unspecified = any;

export interface IdempotencyOptions<TEvent = Unspecified, TResult = Unspecified> {
  /** Default: `IDEMPOTENCY_TABLE_NAME` in the environment, read on first use. */
  tableName?: string | undefined;
  /** A `DynamoDBClient` or a `DynamoDBDocumentClient`. Default: a new client, made on first use. */
  client?: { send(command: never): unknown } | undefined;
  /**
   * Whose keys these are: a string for one tenant, or a function of the event that gives a non-empty string
   * or a finite number. Never use a value that a caller can choose. Default: the authorizer's `orgId` or `org_id`.
   */
  org?: string | ((event: TEvent) => unknown) | undefined;
  /** How long a key is remembered. Default: 86400, which is 24 hours. */
  ttlSeconds?: number | undefined;
  /**
   * What a duplicate does while the first request runs: `'wait'` for its response (the default), `'reject'`
   * with a 429 at once, or `'race'`, which runs the handler too and is safe only with `commit`.
   */
  concurrency?: 'wait' | 'reject' | 'race' | undefined;
  /** The longest wait; never more than half of the remaining time. Default: 10000, well inside a gateway's 29 s. */
  waitMs?: number | undefined;
  /** Refuse a write that has no key. Default: false. */
  required?: boolean | undefined;
  /** Default: POST and PATCH, the methods that HTTP does not make safe to repeat. */
  methods?: readonly string[] | undefined;
  /** Default: `Idempotency-Key`. */
  header?: string | undefined;
  /** Returning false frees the key for a retry. Default: true except for 401, 403, 408, 429 and 5xx. */
  shouldStore?: ((response: TResult) => boolean | Promise<boolean>) | undefined;
  /** What to hash in place of the body. The method and the path always count. */
  fingerprint?: ((event: TEvent) => string | Uint8Array | Promise<string | Uint8Array>) | undefined;
  /** Store and replay cookies. Default: false, since anyone in the org who has the key would get them. */
  replayCookies?: boolean | undefined;
  /** Memory for finished records, which replay with no call. 0 turns it off. Default: 4 MiB. */
  cacheBytes?: number | undefined;
  /** Builds the response for a refusal. `Retry-After` is added afterwards. */
  formatRefusal?: ((refusal: Refusal) => GatewayResponse) | undefined;
  /** Called once for each keyed request, and awaited. What it throws is logged and changes nothing. */
  onOutcome?: ((outcome: Outcome) => unknown) | undefined;
}

type Name = keyof IdempotencyOptions;
type WithoutDefault = 'tableName' | 'client' | 'onOutcome';

export type Settings = Pick<IdempotencyOptions, WithoutDefault> & {
  [N in Exclude<Name, WithoutDefault | 'fingerprint'>]: NonNullable<IdempotencyOptions[N]>;
} & { fingerprint: FingerprintOption };

const DEFAULTS: Settings = {
  org: orgFromAuthorizer,
  ttlSeconds: 86_400,
  concurrency: 'wait',
  waitMs: 10_000,
  required: false,
  methods: ['POST', 'PATCH'],
  header: 'Idempotency-Key',
  shouldStore: isStoredByDefault,
  fingerprint: {},
  replayCookies: false,
  cacheBytes: 4 * 1024 * 1024,
  formatRefusal: formatAsJson,
};

type Rule = [takes: string, accepts: (value: unknown) => boolean];

const isText = (value: unknown): boolean => typeof value === 'string' && value !== '';
const isToken = (value: unknown): boolean => typeof value === 'string' && /^[\w!#$%&'*+.^`|~-]+$/.test(value);
const isFunction = (value: unknown): boolean => typeof value === 'function';
const isWholeFrom = (least: number) => (value: unknown) =>
  Number.isSafeInteger(value) && Number(value) >= least;
const FLAG: Rule = ['true or false', (value) => typeof value === 'boolean'];

const RULES: Record<Name, Rule> = {
  tableName: ["a table's name or ARN", isText],
  client: ['a DynamoDBClient or a DynamoDBDocumentClient', (value) => isFunction(Object(value).send)],
  org: ['a non-empty string or a function of the event', (value) => isText(value) || isFunction(value)],
  ttlSeconds: ['a whole number of seconds, 1 or more', isWholeFrom(1)],
  concurrency: [
    "'wait', 'reject' or 'race'",
    (value) => ['wait', 'reject', 'race'].includes(value as string),
  ],
  waitMs: ['a whole number of milliseconds, 0 or more', isWholeFrom(0)],
  required: FLAG,
  methods: [
    "a non-empty array of HTTP methods, such as ['POST', 'PUT']",
    (value) => Array.isArray(value) && value.length > 0 && value.every(isToken),
  ],
  header: ['the name of an HTTP header', isToken],
  shouldStore: ['a function of the response', isFunction],
  fingerprint: ['a function of the event', isFunction],
  replayCookies: FLAG,
  cacheBytes: ['a whole number of bytes, 0 or more', isWholeFrom(0)],
  formatRefusal: ['a function of the refusal', isFunction],
  onOutcome: ['a function of the outcome', isFunction],
};

export function settingsOf(options: IdempotencyOptions = {}): Settings {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw new TypeError('middy-idempotency-key: the options must be an object.');
  }
  const settings = { ...DEFAULTS };
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(RULES, name)) {
      const known = Object.keys(RULES).join(', ');
      throw new TypeError(`middy-idempotency-key: there is no option "${name}". The options are ${known}.`);
    }
    if (value === undefined) continue;
    const [takes, accepts] = RULES[name as Name];
    if (!accepts(value)) throw new TypeError(`middy-idempotency-key: the "${name}" option takes ${takes}.`);
    Object.assign(settings, { [name]: value });
  }
  settings.methods = settings.methods.map((method) => method.toUpperCase());
  return settings;
}
