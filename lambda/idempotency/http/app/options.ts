import { isWhole, oneOf, setupError } from '../../handler/options.ts';
import { type IdempotencyOptions, type Settings, settingsOf } from '../options.ts';
import type { StreamedResponse } from '../response.ts';
import { isStoredInApp } from './policy.ts';

type Readers = 'org' | 'key' | 'fingerprint';
type Reader<TRequest, TValue> = (request: TRequest) => TValue | Promise<TValue>;
type Common = IdempotencyOptions<never, StreamedResponse>;

/** `TRequest` is Hono's `c` or Express's `req`. */
export interface AppOptions<TRequest> extends Omit<Common, Readers | 'concurrency' | 'cacheBytes'> {
  /**
   * Whose keys these are: a string for one tenant, or a function that gives a non-empty string or a finite number.
   * Take it from what your authentication has checked, and never from a value that a caller can choose.
   */
  org: string | Reader<TRequest, unknown>;
  /** Gives the key in place of a header: a string, a safe integer, or `undefined` or `null` for none. */
  key?: Reader<TRequest, string | number | null | undefined> | undefined;
  /** What counts beside the method and the path, or a function that gives what to hash in place of the body. */
  fingerprint?:
    | Extract<Common['fingerprint'], { query?: unknown }>
    | Reader<TRequest, string | Uint8Array>
    | undefined;
  /** What a duplicate does while the first request runs: `'wait'` for its response (the default), or `'reject'`. */
  concurrency?: 'wait' | 'reject' | undefined;
  /** Memory for finished records, which replay with no call. Default: 0, since each middleware has its own. */
  cacheBytes?: number | undefined;
  /**
   * How long a claim lasts where Lambda gives no deadline. After that a retry may run beside the route, so make it
   * longer than your slowest request. At least 5. Default: 120.
   */
  leaseSeconds?: number | undefined;
}

export function appSettingsOf(options: AppOptions<never> | undefined): Settings {
  const defaults = { org: '', cacheBytes: 0, leaseSeconds: 120, shouldStore: isStoredInApp };
  const settings = settingsOf(options as IdempotencyOptions, defaults, {
    concurrency: oneOf('wait', 'reject'),
    leaseSeconds: ['a whole number of seconds, 5 or more', (value) => isWhole(value, 5)],
  });
  if (settings.org) return settings;
  throw setupError(
    'idempotency() needs the "org" option: a function that gives the tenant of the authenticated caller, or a string if there is only one.',
  );
}
