// Builds a request from curl's arguments. Any of them may hold a credential, so no message quotes one.
import { readFileSync } from 'node:fs';
import { unescape as percentDecode } from 'node:querystring';
import { UsageError } from '../failure.ts';

export interface Request {
  url: URL;
  method: string;
  /** By lower-case name. */
  headers: Map<string, string[]>;
  body: Buffer;
}

export const CURL_OPTIONS = {
  request: { type: 'string', short: 'X' },
  header: { type: 'string', short: 'H', multiple: true },
  data: { type: 'string', short: 'd', multiple: true },
  'data-raw': { type: 'string', multiple: true },
  'data-binary': { type: 'string', multiple: true },
  // These change only what curl prints. They are taken so that a command can be pasted.
  include: { type: 'boolean', short: 'i' },
  silent: { type: 'boolean', short: 's' },
} as const;

/** The first two must fit each body that is sent, and compression would hide a refusal's code. */
const DROPPED_HEADERS = ['content-length', 'transfer-encoding', 'accept-encoding'];

export function isToken(text: string): boolean {
  return /^[\w!#$%&'*+.^`|~-]+$/.test(text);
}

/** `given` has the options in the order in which they were typed. */
export function requestOf(address: string, given: { name: string; value?: string | undefined }[]): Request {
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new UsageError('The URL must be valid, and begin with https:// or http://.');
  }
  let method = 'POST';
  const lines: string[] = [];
  const parts: Buffer[] = [];
  for (const { name, value = '' } of given) {
    if (name === 'request') method = value.toUpperCase();
    else if (name === 'header') lines.push(...headerLinesOf(value));
    else if (name.startsWith('data')) parts.push(dataOf(name, value));
  }
  if (!isToken(method)) throw new UsageError('-X takes an HTTP method, such as PATCH.');

  const headers = new Map([
    ['accept', ['*/*']],
    ['user-agent', ['middy-idempotency-key']],
  ]);
  if (parts.length > 0) headers.set('content-type', ['application/x-www-form-urlencoded']);
  if (url.username || url.password) {
    const login = Buffer.from(percentDecode(`${url.username}:${url.password}`));
    headers.set('authorization', [`Basic ${login.toString('base64')}`]);
    url.username = url.password = '';
  }
  const own = lines.map(headerOf);
  for (const [name] of own) headers.delete(name);
  for (const [name, value] of own) {
    if (value !== undefined) headers.set(name, [...(headers.get(name) ?? []), value]);
  }
  for (const name of DROPPED_HEADERS) headers.delete(name);

  const body = Buffer.concat(parts.flatMap((part, index) => (index > 0 ? [Buffer.from('&'), part] : [part])));
  return { url, method, headers, body };
}

function headerLinesOf(value: string): string[] {
  if (!value.startsWith('@')) return [value];
  const text = new TextDecoder().decode(readFile('-H', value)); // It drops a byte-order mark.
  return text.split(/\r?\n/).filter((line) => line.trim() !== '');
}

/** As in curl, "Name:" removes a header and "Name;" sends it empty. */
function headerOf(line: string): [name: string, value: string | undefined] {
  const [, name = '', text] = /^([^:;]*)(?::(.*)|;)$/.exec(line.trim()) ?? [];
  if (!isToken(name) || /[^\t\P{Cc}]/u.test(text ?? '')) {
    throw new UsageError('-H takes "Name: value" on one line, or @FILE with one of those on each line.');
  }
  // Node sends each character of a header as one byte, and curl sends UTF-8.
  const value = text === undefined ? '' : Buffer.from(text.trim()).toString('latin1') || undefined;
  return [name.toLowerCase(), value];
}

function dataOf(option: string, value: string): Buffer {
  if (option === 'data-raw' || !value.startsWith('@')) return Buffer.from(value);
  const bytes = readFile(`--${option}`, value);
  return option === 'data' ? Buffer.from(bytes.toString('latin1').replace(/[\r\n\0]/g, ''), 'latin1') : bytes;
}

function readFile(option: string, value: string): Buffer {
  try {
    return readFileSync(value === '@-' ? 0 : value.slice(1));
  } catch (error) {
    throw new UsageError(
      `The file given to ${option} cannot be read (${(error as NodeJS.ErrnoException).code}).`,
    );
  }
}
