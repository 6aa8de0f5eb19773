// What makes two requests under one key the same request.
import { hash } from 'node:crypto';
import { types } from 'node:util';
import type { Fingerprints } from '../store/entry.ts';
import type { GatewayEvent, HttpRequest } from './request.ts';

function rawBodyOf(event: unknown): string | Uint8Array {
  const { body, isBase64Encoded } = event as GatewayEvent;
  if (body === undefined || body === null) return '';
  if (typeof body === 'string') return isBase64Encoded ? Buffer.from(body, 'base64') : body;
  throw new TypeError(
    'middy-idempotency-key needs the raw request body, but a parser has replaced it. Order the middleware so ' +
      'that this one runs before the parser: wrap(middy(handler).use(parser())), or .use(idempotency()) first.',
  );
}

/** Stored in every record: a change here would turn retries across a deploy into 409s. */
function fingerprintOf({ method, path }: HttpRequest, content: unknown): string {
  if (typeof content !== 'string' && !types.isUint8Array(content)) {
    throw new TypeError(
      'middy-idempotency-key: the "fingerprint" option must return a string or a Uint8Array.',
    );
  }
  // The JSON array shows where it ends, so no part of the path can pass for the body.
  const head = JSON.stringify([method, path]);
  const input = typeof content === 'string' ? head + content : Buffer.concat([Buffer.from(head), content]);
  return hash('sha256', input, 'base64url');
}

/** The `fingerprint` option, with its default filled in. */
export type FingerprintOption =
  | ((event: never, context: never) => unknown)
  | { query?: boolean | undefined; body?: 'bytes' | 'json' | 'none' | undefined };

export async function fingerprintsOf(
  option: FingerprintOption,
  request: HttpRequest,
  event: unknown,
  context: object,
): Promise<Fingerprints> {
  const content =
    typeof option === 'function' ? await option(event as never, context as never) : rawBodyOf(event);
  return { fingerprint: fingerprintOf(request, content) };
}
