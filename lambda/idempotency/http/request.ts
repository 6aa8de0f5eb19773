// Reads a gateway's event: HTTP API (payload 2.0 and 1.0), REST API, Function URL, ALB or VPC Lattice.

export type Claims = Record<string, unknown> | null;
/** Each value is text, or a list of it. */
type Fields = Record<string, unknown> | null;

/** The parts of an event that are read here. Any of them may be missing. */
export interface GatewayEvent {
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

export interface HttpRequest {
  method: string;
  path: string;
  /** Trimmed but not yet checked. Absent if the header is. */
  key: string | undefined;
  requestId: string | undefined;
  /** An ALB in multi-value mode reads only `multiValueHeaders` from a response. */
  multiValue: boolean;
  viaAlb: boolean;
}

/** Gives `undefined` for an event that is not HTTP. `header` is in lower case. */
export function readRequest(anyEvent: unknown, header: string): HttpRequest | undefined {
  const event = (anyEvent ?? {}) as GatewayEvent;
  const http = event.requestContext?.http;
  const target = latticeTargetOf(event);
  const method = http?.method ?? event.httpMethod ?? (target === undefined ? undefined : event.method);
  if (typeof method !== 'string') return undefined;
  return {
    method: method.toUpperCase(),
    path: (http ? (event.rawPath ?? http.path) : (target?.split('?', 1)[0] ?? event.path)) ?? '',
    key: headerOf(event, header)?.trim(),
    requestId: event.requestContext?.requestId ?? (target === undefined ? undefined : event.requestId),
    multiValue: Boolean(event.requestContext?.elb && event.multiValueHeaders),
    viaAlb: Boolean(event.requestContext?.elb),
  };
}

/** The path and query, which VPC Lattice gives as one. A `method` alone proves nothing: JSON-RPC has one too. */
export function latticeTargetOf(event: GatewayEvent): string | undefined {
  if (event.method === undefined) return undefined;
  const target = event.requestContext?.serviceArn ? event.path : event.raw_path;
  return typeof target === 'string' ? target : undefined;
}

/** Repeats are joined by commas. A REST API gives them only in `multiValueHeaders`. `name` is in lower case. */
export function headerOf(event: GatewayEvent, name: string): string | undefined {
  return valuesOf(event.multiValueHeaders, name) ?? valuesOf(event.headers, name);
}

function valuesOf(headers: Fields | undefined, wanted: string): string | undefined {
  let values: unknown[] = [];
  for (const name in headers) {
    if (name.length === wanted.length && name.toLowerCase() === wanted) {
      values = values.concat(headers[name] ?? []);
    }
  }
  return values.length > 0 ? values.join(',') : undefined;
}
