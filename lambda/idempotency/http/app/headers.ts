// Which headers belong to the operation, and so are stored and replayed, and which belong to one request.
import type { Reply } from '../gate.ts';
import { asResponse, type GatewayResponse } from '../response.ts';

/** Names are in lower case. Each cookie has an entry of its own. */
export type HeaderList = [name: string, value: string][];

export interface Head {
  status: number;
  headers: HeaderList;
}

/** An answer in place of the route's. Its headers are all that the response is to have. */
export interface Answer extends Head {
  body: Buffer;
}

const PER_REQUEST =
  /^(access-control-.*|content-length|connection|keep-alive|proxy-(authenticate|authorization|connection)|te|trailer|transfer-encoding|upgrade)$/;

export const headerIn = (headers: HeaderList, wanted: string): string | undefined =>
  headers.find(([name]) => name === wanted)?.[1];

/** `outer` are the headers that were set when the middleware was reached. */
function withoutOuter(headers: HeaderList, outer: HeaderList): HeaderList {
  const hopByHop = headerIn(headers, 'connection')
    ?.toLowerCase()
    .split(/\s*,\s*/);
  return headers.filter(([name, value]) => {
    if (name === 'content-type') return true;
    if (PER_REQUEST.test(name) || hopByHop?.includes(name)) return false;
    return !outer.some(([other, text]) => other === name && (name !== 'set-cookie' || text === value));
  });
}

/** The part of the route's head that is stored. */
export function storedHeadOf({ status, headers }: Head, outer: HeaderList): GatewayResponse {
  const own = withoutOuter(headers, outer);
  const cookies = own.flatMap(([name, value]) => (name === 'set-cookie' ? [value] : []));
  const others = Object.fromEntries(own.filter(([name]) => name !== 'set-cookie'));
  return { statusCode: status, headers: others, ...(cookies.length > 0 && { cookies }) };
}

/** A record from `wrap` has the first request's outer headers too, and may be in the shape of any front end. */
export function answerOf({ kind, response }: Reply, outer: HeaderList): Answer {
  const { statusCode, headers, multiValueHeaders, cookies, body, isBase64Encoded } = asResponse(response);
  const byName = new Map<string, unknown>();
  for (const [name, value] of Object.entries({ ...headers, ...multiValueHeaders }))
    byName.set(name.toLowerCase(), value);
  if (cookies?.length) byName.set('set-cookie', cookies);
  const own = withoutOuter(listOf(byName), kind === 'replayed' ? outer : []);
  const rest = outer.filter(
    ([name]) => name === 'set-cookie' || (name !== 'content-length' && headerIn(own, name) === undefined),
  );
  const text = typeof body === 'string' ? body : body == null ? '' : JSON.stringify(body);
  return {
    status: Number(statusCode),
    headers: [...rest, ...own],
    body: Buffer.from(text, isBase64Encoded ? 'base64' : 'utf8'),
  };
}

/** Takes names in lower case, each with a value or a list of them. */
export function listOf(fields: Iterable<[name: string, value: unknown]>): HeaderList {
  const list: HeaderList = [];
  for (const [name, value] of fields) {
    if (value === undefined || value === null) continue;
    if (!Array.isArray(value)) list.push([name, String(value)]);
    else if (name !== 'set-cookie') list.push([name, value.join(', ')]);
    else for (const cookie of value) list.push([name, String(cookie)]);
  }
  return list;
}

export const isEventStream = ({ headers }: GatewayResponse): boolean =>
  /^text\/event-stream/i.test(String(headers?.['content-type']));

export const isCompressed = ({ headers }: GatewayResponse): boolean =>
  (headers?.['content-encoding'] ?? 'identity') !== 'identity';
