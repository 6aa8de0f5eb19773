// What makes two requests under one key the same request. Both hashes are stored in records: a change to the
// input of either would turn retries across a deploy into 409s.
import { createHash, hash } from 'node:crypto';
import { types } from 'node:util';
import type { Fingerprints } from '../../store/entry.ts';
import type { HttpRequest } from '../request.ts';
import { canonicalJson } from './json.ts';
import { boundaryOf, formDigest } from './multipart.ts';
import { canonicalQuery } from './query.ts';

/** The `fingerprint` option, with its default filled in. */
export type FingerprintOption =
  | ((event: never, context: never) => unknown)
  | { query?: boolean | undefined; body?: 'bytes' | 'json' | 'none' | undefined };

/** How a body was read, and the hash of that reading. The kind keeps one reading from passing for another. */
type Reading = [kind: 'none'] | [kind: 'form' | 'json' | 'bytes' | 'utf16', digest: string];

const sha256 = (input: string | Uint8Array): string => hash('sha256', input, 'base64url');

export async function fingerprintsOf(option: FingerprintOption, request: HttpRequest): Promise<Fingerprints> {
  if (typeof option === 'function')
    return { fingerprint: fingerprintOf(request, await option(...(request.args as [never, never]))) };
  const { query = false, body: mode = 'bytes' } = option;
  const body = await request.body(mode !== 'none');
  const fingerprint = fingerprintOf(request, body);
  const boundary = boundaryOf(request.header('content-type'));
  const isDefault = mode === 'bytes' && !query;
  if (isDefault && boundary === undefined) return { fingerprint };

  const reading = readingOf(body, mode, boundary) ?? ['bytes', fingerprint];
  if (isDefault && reading[0] !== 'form') return { fingerprint };
  // Even with no query and a plain body: a request that lacked it would be compared without the query.
  const input = [request.method, request.path, query ? canonicalQuery(request.query()) : null, ...reading];
  return { fingerprint, canonical: sha256(JSON.stringify(input)) };
}

/** Gives `undefined` for a body that is compared by its bytes. */
function readingOf(body: string | Buffer, mode: string, boundary: string | undefined): Reading | undefined {
  if (mode === 'none') return ['none'];
  const isText = typeof body === 'string';
  // Such text has no bytes of its own: UTF-8 turns every lone surrogate into U+FFFD.
  if (isText && !body.isWellFormed()) return ['utf16', sha256(Buffer.from(body, 'utf16le'))];
  if (boundary === undefined && mode !== 'json') return undefined;
  const bytes = isText ? Buffer.from(body) : body;
  if (boundary !== undefined) {
    const digest = formDigest(bytes, boundary);
    return digest === undefined ? undefined : ['form', digest];
  }
  const json = canonicalJson(bytes);
  return json && ['json', sha256(json)];
}

function fingerprintOf({ method, path }: HttpRequest, content: unknown): string {
  if (typeof content !== 'string' && !types.isUint8Array(content)) {
    throw new TypeError(
      'middy-idempotency-key: the "fingerprint" option must return a string or a Uint8Array.',
    );
  }
  // The JSON array shows where it ends, so no part of the path can pass for the body.
  const head = JSON.stringify([method, path]);
  if (typeof content === 'string') return sha256(head + content);
  return createHash('sha256').update(head).update(content).digest('base64url');
}
