// Translates between HTTP and an HTTP API's payload 2.0.
import { isUtf8 } from 'node:buffer';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Match } from './router.ts';

export interface Reply {
  statusCode: number;
  headers?: Record<string, string | number | boolean | undefined>;
  cookies?: string[];
  body?: string;
  isBase64Encoded?: boolean;
}

export function splitUrl(url = '/'): [path: string, query: string] {
  const at = url.indexOf('?');
  return at < 0 ? [url, ''] : [url.slice(0, at), url.slice(at + 1)];
}

export function eventOf(request: IncomingMessage, { routeKey, pathParameters }: Match, requestId: string) {
  const [rawPath, rawQueryString] = splitUrl(request.url);
  const { cookie, ...otherHeaders } = request.headersDistinct;
  const headers = Object.fromEntries(
    Object.entries(otherHeaders).map(([name, values]) => [name, values?.join(',')]),
  );
  const query = new URLSearchParams(rawQueryString);
  const parameters = [...query.keys()].map((name) => [name, query.getAll(name).join(',')]);
  return {
    version: '2.0',
    routeKey,
    rawPath,
    rawQueryString,
    headers,
    ...(cookie && { cookies: cookie.flatMap((line) => line.split(/; */)) }),
    ...(parameters.length > 0 && { queryStringParameters: Object.fromEntries(parameters) }),
    ...(pathParameters && { pathParameters }),
    requestContext: {
      accountId: 'local',
      apiId: 'local',
      domainName: headers.host ?? '127.0.0.1',
      domainPrefix: 'local',
      http: {
        method: request.method,
        path: rawPath,
        protocol: `HTTP/${request.httpVersion}`,
        sourceIp: request.socket.remoteAddress,
        userAgent: headers['user-agent'] ?? '',
      },
      requestId,
      routeKey,
      stage: '$default',
      timeEpoch: Date.now(),
    },
  };
}

/** Text goes as it is and the rest in base64, as on AWS. So does text that is not UTF-8, to lose no byte. */
export function bodyFieldsOf(bytes: Buffer, contentType = ''): { body?: string; isBase64Encoded: boolean } {
  if (bytes.length === 0) return { isBase64Encoded: false };
  const isText = /^text\/|json|xml|javascript/i.test(contentType) && isUtf8(bytes);
  return { body: bytes.toString(isText ? 'utf8' : 'base64'), isBase64Encoded: !isText };
}

/** A result with no `statusCode` is the body of a 200. */
export function replyOf(result: unknown): Reply {
  const json = JSON.stringify(result) ?? 'null';
  const value = JSON.parse(json);
  if (value?.statusCode !== undefined) return value;
  const body = typeof value === 'string' ? value : json;
  return { statusCode: 200, headers: { 'Content-Type': 'application/json' }, body };
}

/** It throws, before it sends anything, on a reply that the gateway would find malformed. */
export function send(response: ServerResponse, reply: Reply): void {
  if (typeof (reply.body ?? '') !== 'string') throw new TypeError("The response's body must be a string.");
  const body = Buffer.from(reply.body ?? '', reply.isBase64Encoded ? 'base64' : 'utf8');
  setHead(response, reply);
  response.end(body);
}

export function setHead(response: ServerResponse, reply: Reply): void {
  if (!(reply.statusCode >= 200 && reply.statusCode <= 599))
    throw new TypeError('The statusCode is not valid.');
  for (const [name, value] of Object.entries(reply.headers ?? {})) {
    if (!/^(content-length|transfer-encoding)$/i.test(name)) response.setHeader(name, String(value));
  }
  if (reply.cookies) response.appendHeader('Set-Cookie', reply.cookies);
  response.statusCode = reply.statusCode;
}
