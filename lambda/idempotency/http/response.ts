// Gateway responses: which are stored, in what form, and how they are replayed.
import { MAX_JSON_BYTES } from '../protocol/record.ts';

/** The most that an Application Load Balancer takes from a function. */
const MAX_ALB_BYTES = 1024 * 1024;
/** More than the marker adds to a response's JSON, even with a header map of its own. */
const MARKER_BYTES = 64;
/** Beside 5xx, the statuses that say "not done; send it again". */
const NOT_DONE = new Set([307, 308, 401, 403, 408, 421, 423, 425, 429]);

/** Only a wrapper around all of a streaming handler sees its stream. */
export const WRAP_OUTERMOST = 'To stream, put wrap around the whole chain or streaming handler.';

/** What `formatRefusal` returns. It is put into the shape that the front end needs. */
export interface GatewayResponse {
  statusCode: number;
  headers?: Record<string, string | number | boolean>;
  multiValueHeaders?: Record<string, (string | number | boolean)[]>;
  cookies?: string[];
  body?: string;
  isBase64Encoded?: boolean;
}

/** What `shouldStore` and `storeAs` get of a stream or an app. A body that is not UTF-8 is in base64. */
export type StreamedResponse = {
  statusCode: number;
  headers: Record<string, string>;
  cookies?: string[];
  body: string;
  isBase64Encoded: boolean;
};

/** Payload 2.0 takes anything without a `statusCode` as the body, so such a value is never edited. */
export function hasStatus(value: unknown): value is GatewayResponse {
  return (value as Partial<GatewayResponse> | null | undefined)?.statusCode != null;
}

/** For a way in that sends a reply itself. A buffered handler may have stored a bare value, which is a 200's body. */
export function asResponse(reply: unknown): GatewayResponse {
  if (hasStatus(reply)) return reply;
  const headers = { 'Content-Type': 'application/json', 'Idempotent-Replayed': 'true' };
  return { statusCode: 200, headers, body: typeof reply === 'string' ? reply : JSON.stringify(reply) };
}

export function statusOf(response: unknown): number {
  return hasStatus(response) ? Number(response.statusCode) : 200;
}

export function isStoredByDefault(response: unknown): boolean {
  const status = statusOf(response);
  if (status >= 500 || NOT_DONE.has(status)) return false;
  return !(status >= 400 && hasHeader(response as GatewayResponse, 'retry-after'));
}

/** These say that something went wrong, but not whether the operation took effect first. */
export function isUnsure(response: unknown): boolean {
  const status = statusOf(response);
  return status >= 500 || status === 408;
}

/** The JSON that Lambda would send for this response. It throws if that could not be replayed. */
export function serialise(response: unknown, keepCookies: boolean): string {
  const kept = hasStatus(response) && !keepCookies ? withoutCookies(response) : response;
  const isBinary = ArrayBuffer.isView(response) || ArrayBuffer.isView(Object(response).body);
  let fault = 'It is not JSON, or has a binary body';
  try {
    if (holdsStream(response, new Set())) fault = `It holds a stream. ${WRAP_OUTERMOST}`;
    else if (!isBinary) return JSON.stringify(kept) ?? 'null';
  } catch {
    // The error's own message may quote the response.
  }
  throw new Error(fault);
}

/** JSON would keep a stream's insides, and a replay of those is no response at all. */
function holdsStream(value: unknown, seen: Set<object>): boolean {
  if (typeof value !== 'object' || value === null || ArrayBuffer.isView(value)) return false;
  const { pipe, arrayBuffer, toJSON } = value as Record<string, unknown>;
  if (Symbol.asyncIterator in value || typeof pipe === 'function' || typeof arrayBuffer === 'function')
    return true;
  // With `toJSON`, its fields are not what is sent: a database model may hold its connection.
  if (typeof toJSON === 'function' || seen.has(value)) return false;
  seen.add(value);
  return Object.values(value).some((field) => holdsStream(field, seen));
}

/** Gives `undefined` if the front end would reject it. The marker is left off if only that would not fit. */
export function replayResponse(
  { response, json }: { response: unknown; json: string },
  { multiValue, viaAlb }: { multiValue: boolean; viaAlb: boolean },
): unknown {
  const limitBytes = viaAlb ? MAX_ALB_BYTES : MAX_JSON_BYTES;
  const spareBytes = limitBytes - Buffer.byteLength(json);
  if (spareBytes < 0) return undefined;
  if (!hasStatus(response)) return response;
  const marked = withHeader(response, 'Idempotent-Replayed', 'true', multiValue);
  return spareBytes >= MARKER_BYTES || Buffer.byteLength(JSON.stringify(marked)) <= limitBytes
    ? marked
    : response;
}

function hasHeader({ headers, multiValueHeaders }: GatewayResponse, wanted: string): boolean {
  return [headers, multiValueHeaders].some((map) =>
    Object.entries(map ?? {}).some(
      ([name, value]) => name.toLowerCase() === wanted && String(value ?? '') !== '',
    ),
  );
}

function withoutCookies(response: GatewayResponse): GatewayResponse {
  const kept = withoutHeader(response, 'set-cookie');
  return kept.cookies ? { ...kept, cookies: undefined } : kept;
}

/** It never changes `response`, and copies it only if the header is there. */
export function withoutHeader(response: GatewayResponse, unwanted: string): GatewayResponse {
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

export function withHeader(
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

/** Most front ends read only `headers`, and an ALB in multi-value mode only `multiValueHeaders`. */
export function withOneHeaderMap(
  { headers, multiValueHeaders, ...rest }: GatewayResponse,
  multiValue: boolean,
): GatewayResponse {
  const lists = Object.entries({ ...headers, ...multiValueHeaders }).map(
    ([name, value]) => [name, [value].flat().map(String)] as const,
  );
  if (multiValue) return { ...rest, multiValueHeaders: Object.fromEntries(lists) };
  return { ...rest, headers: Object.fromEntries(lists.map(([name, values]) => [name, values.join(', ')])) };
}
