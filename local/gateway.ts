// A stand-in for API Gateway's HTTP API, which calls real handlers in this process.
import { randomUUID } from 'node:crypto';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { STREAMING } from '../lambda/idempotency/http/stream/runtime.ts';
import { listen } from './listen.ts';
import { bodyFieldsOf, eventOf, type Reply, replyOf, send, splitUrl } from './payload.ts';
import { createRouter } from './router.ts';
import { sendStream } from './send-stream.ts';

type Handler = (event: never, context: never, ...rest: never[]) => unknown;

/**
 * The options of `serve`.
 *
 * @example
 * const options: ServeOptions = { port: 3000, org: 'acme', log: console.log };
 */
export interface ServeOptions {
  /** Default: any free port. */
  port?: number | undefined;
  /** Treat every caller as this org, in place of an authorizer. */
  org?: string | undefined;
  /** A Lambda authorizer with simple responses. A request with no `Authorization` header gets a 401. */
  authorizer?: Handler | undefined;
  /** What `context.getRemainingTimeInMillis()` counts down from. A handler is not stopped at 0. Default: 25000. */
  timeoutMs?: number | undefined;
  /** Gets one line for each request, saying whether it ran, replayed or was refused. Default: no log. */
  log?: ((line: string) => void) | undefined;
}

/**
 * A running local gateway.
 *
 * @example
 * const gateway: LocalGateway = await serve({ 'POST /refunds': handler }, { org: 'acme' });
 * await gateway.stop();
 */
export interface LocalGateway {
  /** Such as `http://127.0.0.1:3000`. */
  url: string;
  stop(): Promise<void>;
}

/** The most that Lambda takes in one event. */
const MAX_BODY_BYTES = 6 * 1024 * 1024;

/**
 * Serves handlers on 127.0.0.1, with the payload 2.0 events of an HTTP API. A streaming handler's bytes are sent as
 * they come. It goes on if its caller disconnects, and the connection is cut if it fails.
 *
 * @example
 * const { url, stop } = await serve({ 'POST /refunds': handler }, { org: 'acme' });
 * await fetch(`${url}/refunds`, { method: 'POST', headers: { 'Idempotency-Key': 'refund-1' } });
 * await stop();
 */
export async function serve(
  routes: Record<string, Handler>,
  options: ServeOptions = {},
): Promise<LocalGateway> {
  const { port = 0, org, authorizer, timeoutMs = 25_000, log } = options;
  if (org !== undefined && authorizer) throw new TypeError('serve takes "org" or "authorizer", not both.');
  for (const [routeKey, handler] of Object.entries(routes)) {
    if (typeof handler !== 'function')
      throw new TypeError(`The handler for "${routeKey}" is not a function.`);
  }
  const match = createRouter(Object.keys(routes));

  function newContext(): object {
    const deadline = performance.now() + timeoutMs;
    const getRemainingTimeInMillis = (): number => Math.max(0, Math.round(deadline - performance.now()));
    return { functionName: 'local', awsRequestId: randomUUID(), getRemainingTimeInMillis };
  }

  /** Sends the response, and gives the log's word for it. If it throws, nothing has been sent. */
  async function answer(
    request: IncomingMessage,
    response: ServerResponse,
    requestId: string,
  ): Promise<string> {
    const refuse = (statusCode: number, code: string, message: string): string => {
      send(response, errorReply(statusCode, code, message, requestId));
      return `refused (${code})`;
    };
    const bytes = await readBody(request);
    const route = match(request.method ?? '', splitUrl(request.url)[0]);
    const handler = route && routes[route.routeKey];
    if (!handler) return refuse(404, 'route_not_found', 'No route has this method and path.');
    if (!bytes) return refuse(413, 'body_too_large', `The body is over Lambda's ${MAX_BODY_BYTES} bytes.`);

    const event = eventOf(request, route, requestId);
    let lambda: unknown = org === undefined ? undefined : { orgId: org };
    if (authorizer) {
      const { authorization } = event.headers;
      if (!authorization) return refuse(401, 'unauthorized', 'Send an Authorization header.');
      const question = { ...structuredClone(event), type: 'REQUEST', identitySource: [authorization] };
      const verdict = Object(await authorizer(question as never, newContext() as never));
      if (verdict.isAuthorized !== true)
        return refuse(403, 'forbidden', 'The Authorization header was not accepted.');
      lambda = verdict.context ?? null;
    }
    if (lambda !== undefined) Object.assign(event.requestContext, { authorizer: { lambda } });
    const whole = { ...event, ...bodyFieldsOf(bytes, event.headers['content-type']) } as never;
    if (STREAMING in handler) {
      const start = await sendStream(response, (stream) =>
        handler(whole, stream as never, newContext() as never),
      );
      return start ? verdictOf(start) : 'failed';
    }
    const reply = replyOf(await handler(whole, newContext() as never));
    send(response, reply);
    return verdictOf(reply);
  }

  const server = createServer(async (request, response) => {
    const requestId = randomUUID();
    const startedAt = performance.now();
    let verdict = 'failed';
    try {
      verdict = await answer(request, response, requestId);
    } catch (error) {
      if (request.complete) console.error(error);
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      send(
        response,
        errorReply(500, 'internal_error', "The function failed; see the server's log.", requestId),
      );
    }
    const tookMs = Math.round(performance.now() - startedAt);
    log?.(`${request.method} ${splitUrl(request.url)[0]} ${response.statusCode} ${verdict} ${tookMs} ms`);
  });

  return {
    url: `http://127.0.0.1:${await listen(server, port)}`,
    stop: () => new Promise((resolve) => server.close(() => resolve()).closeAllConnections()),
  };
}

/** A body that is too large is read to its end and dropped, so that the caller gets to read the 413. */
async function readBody(request: IncomingMessage): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request) {
    size += chunk.length;
    if (size <= MAX_BODY_BYTES) chunks.push(chunk);
  }
  return size <= MAX_BODY_BYTES ? Buffer.concat(chunks) : undefined;
}

function errorReply(statusCode: number, code: string, message: string, requestId: string): Reply {
  const body = JSON.stringify({ error: { code, message, request_id: requestId } });
  return { statusCode, headers: { 'Content-Type': 'application/json' }, body };
}

function verdictOf({ statusCode, headers, body }: Reply): string {
  if (headers?.['Idempotent-Replayed']) return 'replayed';
  const code = statusCode >= 400 && /"(idempotency_[a-z_]+)"/.exec(body ?? '')?.[1];
  return code ? `refused (${code})` : 'ran';
}
