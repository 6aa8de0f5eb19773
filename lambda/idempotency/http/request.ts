// Reads a gateway's event: HTTP API (payload 2.0 and 1.0), REST API, Function URL or ALB.

export type Claims = Record<string, unknown> | null;
type HeaderMap = Record<string, unknown> | null;

/** The parts of an event that are read here. Any of them may be missing. */
export interface GatewayEvent {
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
