// Reads a gateway's event: HTTP API (payload 2.0 and 1.0), REST API, Function URL or ALB.
import { hash } from 'node:crypto';
import { types } from 'node:util';

type Claims = Record<string, unknown> | null;
type HeaderMap = Record<string, unknown> | null;

/** The parts of an event that are read here. Any of them may be missing. */
interface GatewayEvent {
  httpMethod?: unknown;
  path?: string;
  rawPath?: string;
  headers?: HeaderMap;
  multiValueHeaders?: HeaderMap;
  body?: unknown;
  isBase64Encoded?: boolean;
  requestContext?: {
    requestId?: string;
    elb?: unknown;
    http?: { method?: unknown; path?: string };
    authorizer?: { jwt?: { claims?: Claims }; lambda?: Claims; claims?: Claims } | null;
  };
}

export interface HttpRequest {
  method: string;
  path: string;
  /** Trimmed but not yet checked. Absent if the header is. */
  key: string | undefined;
  requestId: string | undefined;
  /** An ALB in multi-value mode reads only `multiValueHeaders` from a response. */
  multiValue: boolean;
}

/** Gives `undefined` for an event that is not HTTP. `header` is in lower case. */
export function readRequest(anyEvent: unknown, header: string): HttpRequest | undefined {
  const event = (anyEvent ?? {}) as GatewayEvent;
  const http = event.requestContext?.http;
  const method = http?.method ?? event.httpMethod;
  if (typeof method !== 'string') return undefined;
  return {
    method: method.toUpperCase(),
    path: (http ? (event.rawPath ?? http.path) : event.path) ?? '',
    // A REST API gives repeats only in multiValueHeaders.
    key: (headerOf(event.multiValueHeaders, header) ?? headerOf(event.headers, header))?.trim(),
    requestId: event.requestContext?.requestId,
    multiValue: Boolean(event.requestContext?.elb && event.multiValueHeaders),
  };
}

function headerOf(headers: HeaderMap | undefined, wanted: string): string | undefined {
  let values: unknown[] = [];
  for (const name in headers) {
    if (name.length === wanted.length && name.toLowerCase() === wanted) {
      values = values.concat(headers[name] ?? []);
    }
  }
  return values.length > 0 ? values.join(',') : undefined;
}

export function isValidKey(key: string): boolean {
  return /^[ -~]{1,128}$/.test(key);
}

export function asOrg(value: unknown): string | undefined {
  if (typeof value === 'string') return value || undefined;
  return Number.isFinite(value) ? String(value) : undefined;
}

/** Only what an authorizer vouches for. A caller chooses its headers and Cognito `custom:` attributes. */
export function orgFromAuthorizer(event: unknown): string | undefined {
  const authorizer = (event as GatewayEvent).requestContext?.authorizer;
  for (const source of [
    authorizer?.lambda,
    authorizer?.jwt?.claims,
    authorizer?.claims,
    authorizer as Claims,
  ]) {
    const org = asOrg(source?.orgId) ?? asOrg(source?.org_id);
    if (org !== undefined) return org;
  }
  return undefined;
}

export function rawBodyOf(event: unknown): string | Uint8Array {
  const { body, isBase64Encoded } = event as GatewayEvent;
  if (body === undefined || body === null) return '';
  if (typeof body === 'string') return isBase64Encoded ? Buffer.from(body, 'base64') : body;
  throw new TypeError(
    'middy-idempotency-key needs the raw request body, but a parser has replaced it. Order the middleware so ' +
      'that this one runs before the parser: wrap(middy(handler).use(parser())), or .use(idempotency()) first.',
  );
}

/** Stored in every record: a change here would turn retries across a deploy into 409s. */
export function fingerprintOf({ method, path }: HttpRequest, content: unknown): string {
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
