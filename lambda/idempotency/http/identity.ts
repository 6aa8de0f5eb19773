// Whose operation a request is, and which: its org and its key.
import { type LogFields, log } from '../protocol/log.ts';
import { pkOf } from '../store/keys.ts';
import type { Settings } from './options.ts';
import type { HttpRequest } from './request.ts';

/** Gives the text of a `key` function's key, or `undefined` for none. After a failure, an invalid key. */
export async function keyFrom(getKey: () => unknown, fields: LogFields): Promise<string | undefined> {
  try {
    const value = await getKey();
    if (value === undefined || value === null) return undefined;
    if (typeof value === 'string' || Number.isSafeInteger(value)) return String(value).trim();
    throw new TypeError(`Its result, of type ${typeof value}, is neither a string nor a safe integer`);
  } catch (error) {
    log('warn', 'The "key" function failed; the caller gets a 400', fields, error);
    return '';
  }
}

export function isValidKey(key: string, maxLength: number): boolean {
  return key.length <= maxLength && /^[ -~]+$/.test(key);
}

/** What the `org` option gives. It may be a promise, and is not yet checked. */
export function orgOf({ org }: Settings, args: HttpRequest['args']): unknown {
  return typeof org === 'string' ? org : org(...args);
}

/** Gives the org and the `pk` that it makes with the key. If there can be none, it logs why. */
export function locate(
  value: unknown,
  key: string,
  fields: LogFields,
  maxPkBytes: number,
): { org: string; pk: string } | undefined {
  const org = asOrg(value);
  const pk = pkOf(org ?? '', key);
  let fault: string;
  if (org === undefined) fault = 'No org: give the authorizer an orgId or org_id, or set the "org" option';
  // UTF-8 has one replacement for every lone surrogate, so two such orgs would share their records.
  else if (!org.isWellFormed()) fault = 'The org is not well-formed Unicode';
  else if (Buffer.byteLength(pk) > maxPkBytes)
    fault = `The org is too long: with the key, it is over ${maxPkBytes} bytes`;
  else return { org, pk };
  log('warn', fault, { ...fields, org: org?.slice(0, 100) });
  return undefined;
}

export function asOrg(value: unknown): string | undefined {
  if (typeof value === 'string') return value || undefined;
  return Number.isFinite(value) ? String(value) : undefined;
}
