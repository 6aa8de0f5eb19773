// Gateway responses: the one that is stored, and those that the middleware gives in the handler's place.
import { type LogFields, log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { REFUSALS, type Refusal } from './refusals.ts';

/** The most that Lambda returns: 6 MiB, and the 100 bytes more that it allows. */
const MAX_RESPONSE_BYTES = 6_291_556;

/** What `formatRefusal` returns. It is put into the shape that the front end needs. */
export interface GatewayResponse {
  statusCode: number;
  headers?: Record<string, string | number | boolean>;
  multiValueHeaders?: Record<string, (string | number | boolean)[]>;
  cookies?: string[];
  body?: string;
  isBase64Encoded?: boolean;
}

/** Payload 2.0 takes anything without a `statusCode` as the body, so such a value is never edited. */
function hasStatus(value: unknown): value is GatewayResponse {
  return (value as Partial<GatewayResponse> | null | undefined)?.statusCode != null;
}

/** These statuses say that the operation did not happen and may work next time, so they free the key. */
export function isStoredByDefault(response: unknown): boolean {
  const status = hasStatus(response) ? Number(response.statusCode) : 200;
  return !(status >= 500 || status === 401 || status === 403 || status === 408 || status === 429);
}

/** The JSON that Lambda would send for this response, or `undefined` if it could not be replayed. */
export function serialise(response: unknown, keepCookies: boolean): string | undefined {
  try {
    if (isLostInJson(response) || isLostInJson((response as GatewayResponse | undefined)?.body))
      return undefined;
    const kept = hasStatus(response) && !keepCookies ? withoutCookies(response) : response;
    const json = JSON.stringify(kept) ?? 'null';
    return Buffer.byteLength(json) <= MAX_RESPONSE_BYTES ? json : undefined;
  } catch {
    return undefined; // A cycle or a BigInt.
  }
}

/** Streams and binary data. */
function isLostInJson(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  const { pipe, arrayBuffer } = value as Record<string, unknown>;
  return (
    Symbol.asyncIterator in value ||
    ArrayBuffer.isView(value) ||
    typeof pipe === 'function' ||
    typeof arrayBuffer === 'function'
  );
}

function withoutCookies(response: GatewayResponse): GatewayResponse {
  const kept = withoutHeader(response, 'set-cookie');
  return kept.cookies ? { ...kept, cookies: undefined } : kept;
}

/** It never changes `response`, and copies it only if the header is there. */
function withoutHeader(response: GatewayResponse, unwanted: string): GatewayResponse {
  let kept = response;
  for (const field of ['headers', 'multiValueHeaders'] as const) {
    for (const name in response[field]) {
      if (name.toLowerCase() !== unwanted) continue;
      const { [name]: _, ...others } = kept[field] ?? {};
      kept = { ...kept, [field]: others };
    }
  }
  return kept;
}

function withHeader(
  response: GatewayResponse,
  name: string,
  value: string,
  multiValue: boolean,
): GatewayResponse {
  const copy = { ...withoutHeader(response, name.toLowerCase()) };
  if (multiValue) copy.multiValueHeaders = { ...copy.multiValueHeaders, [name]: [value] };
  else copy.headers = { ...copy.headers, [name]: value };
  return copy;
}

export function replayResponse(stored: unknown, multiValue: boolean): unknown {
  return hasStatus(stored) ? withHeader(stored, 'Idempotent-Replayed', 'true', multiValue) : stored;
}

export function formatAsJson({ statusCode, code, message, requestId }: Refusal): GatewayResponse {
  const body = JSON.stringify({ error: { code, message, request_id: requestId } });
  return { statusCode, headers: { 'Content-Type': 'application/json' }, body };
}

export function refusalResponse(
  code: RefusalCode,
  request: LogFields & { requestId: string; multiValue: boolean },
  settings: { header: string; formatRefusal(refusal: Refusal): GatewayResponse },
): GatewayResponse {
  const { statusCode, message, retryAfterSeconds } = REFUSALS[code];
  const { requestId, multiValue } = request;
  const refusal = {
    statusCode,
    code,
    message: message.replace('{header}', () => settings.header),
    requestId,
  };
  let response: GatewayResponse;
  try {
    response = settings.formatRefusal(refusal);
    // Without a status, payload 2.0 would send the refusal as a 200.
    if (!hasStatus(response)) throw new TypeError('It returned no statusCode');
  } catch (error) {
    log('error', 'formatRefusal failed; the default format is used', request, error);
    response = formatAsJson(refusal);
  }
  response = { isBase64Encoded: false, ...withOneHeaderMap(response, multiValue) };
  return retryAfterSeconds
    ? withHeader(response, 'Retry-After', String(retryAfterSeconds), multiValue)
    : response;
}

/** Most front ends read only `headers`, and an ALB in multi-value mode only `multiValueHeaders`. */
function withOneHeaderMap(
  { headers, multiValueHeaders, ...rest }: GatewayResponse,
  multiValue: boolean,
): GatewayResponse {
  const lists = Object.entries({ ...headers, ...multiValueHeaders }).map(
    ([name, value]) => [name, [value].flat().map(String)] as const,
  );
  if (multiValue) return { ...rest, multiValueHeaders: Object.fromEntries(lists) };
  return { ...rest, headers: Object.fromEntries(lists.map(([name, values]) => [name, values.join(', ')])) };
}
