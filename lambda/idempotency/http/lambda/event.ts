// Reads a gateway's event: HTTP API (payload 2.0 and 1.0), REST API, Function URL, ALB or VPC Lattice.
import type { LambdaContext } from '../../handler/context.ts';
import { afterFirst, pairsOfText, respell } from '../fingerprint/query.ts';
import { asOrg } from '../identity.ts';
import type { HttpRequest, QueryPair } from '../request.ts';

type Claims = Record<string, unknown> | null;
/** Each value is text, or a list of it. */
type Fields = Record<string, unknown> | null;

/** The parts of an event that are read here. Any of them may be missing. */
interface GatewayEvent {
  httpMethod?: unknown;
  path?: string;
  rawPath?: string;
  headers?: Fields;
  multiValueHeaders?: Fields;
  rawQueryString?: string;
  queryStringParameters?: Fields;
  multiValueQueryStringParameters?: Fields;
  body?: unknown;
  isBase64Encoded?: boolean;
  requestContext?: {
    requestId?: string;
    elb?: unknown;
    serviceArn?: unknown;
    http?: { method?: unknown; path?: string };
    authorizer?: { jwt?: { claims?: Claims }; lambda?: Claims; claims?: Claims } | null;
  };
  // VPC Lattice's own names. Those with an underscore are from its version 1.
  method?: unknown;
  requestId?: string;
  raw_path?: unknown;
  query_string_parameters?: Fields;
  is_base64_encoded?: boolean;
}

/** Gives `undefined` for an event that is not HTTP. */
export function readRequest(anyEvent: unknown, context: LambdaContext = {}): HttpRequest | undefined {
  const event = (anyEvent ?? {}) as GatewayEvent;
  const http = event.requestContext?.http;
  const target = latticeTargetOf(event);
  const method = http?.method ?? event.httpMethod ?? (target === undefined ? undefined : event.method);
  if (typeof method !== 'string') return undefined;
  return {
    method: method.toUpperCase(),
    path: (http ? (event.rawPath ?? http.path) : (target?.split('?', 1)[0] ?? event.path)) ?? '',
    requestId: event.requestContext?.requestId ?? (target === undefined ? undefined : event.requestId),
    context,
    args: [event, context],
    multiValue: Boolean(event.requestContext?.elb && event.multiValueHeaders),
    viaAlb: Boolean(event.requestContext?.elb),
    // A REST API gives a repeated header only in `multiValueHeaders`.
    header: (name) => valuesOf(event.multiValueHeaders, name) ?? valuesOf(event.headers, name),
    query: () => queryOf(event),
    body: (isNeeded) => (isNeeded || typeof event.body === 'string' ? rawBodyOf(event) : ''),
  };
}

/** The path and query, which VPC Lattice gives as one. A `method` alone proves nothing: JSON-RPC has one too. */
function latticeTargetOf(event: GatewayEvent): string | undefined {
  if (event.method === undefined) return undefined;
  const target = event.requestContext?.serviceArn ? event.path : event.raw_path;
  return typeof target === 'string' ? target : undefined;
}

function valuesOf(headers: Fields | undefined, wanted: string): string | undefined {
  let joined: string | undefined;
  for (const name in headers) {
    if (name.length !== wanted.length || name.toLowerCase() !== wanted) continue;
    const value = headers[name];
    if (value === undefined || value === null || (Array.isArray(value) && value.length === 0)) continue;
    // A list's text has its items joined by commas too.
    joined = joined === undefined ? String(value) : `${joined},${value}`;
  }
  return joined;
}

function rawBodyOf({ body, isBase64Encoded, is_base64_encoded }: GatewayEvent): string | Buffer {
  if (body === undefined || body === null) return '';
  if (typeof body === 'string')
    return isBase64Encoded || is_base64_encoded ? Buffer.from(body, 'base64') : body;
  throw new TypeError(
    'middy-idempotency-key needs the raw request body, but a parser has replaced it. Order the middleware so ' +
      'that this one runs before the parser: wrap(middy(handler).use(parser())), or .use(idempotency()) first.',
  );
}

function queryOf(event: GatewayEvent): QueryPair[] {
  const raw = event.rawQueryString ?? afterFirst('?', latticeTargetOf(event) ?? '');
  if (raw) return pairsOfText(raw);
  // Merged, because Middy's event normalizer adds an empty map of lists beside the one that has the values.
  const fields = {
    ...event.query_string_parameters,
    ...event.queryStringParameters,
    ...event.multiValueQueryStringParameters,
  };
  // API Gateway decodes names and values. An ALB passes them on as they were sent.
  const isEncoded = Boolean(event.requestContext?.elb);
  return Object.entries(fields).flatMap(([name, values]) =>
    [values]
      .flat()
      .map((value): QueryPair => [respell(name, isEncoded), respell(String(value ?? ''), isEncoded)]),
  );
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
