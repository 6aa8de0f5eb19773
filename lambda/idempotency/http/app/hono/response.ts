// Runs a Hono route, and puts its response back in `c.res` as far as it may be sent.
import type { Context, Next } from 'hono';
import { type Exchange, isTimeoutStatus } from '../exchange.ts';
import type { Answer, Head } from '../headers.ts';
import { type Outlet, Relay } from '../relay.ts';

/** Lambda's longest invocation. A stream that has no caller and goes on for longer will probably never end. */
const NO_CALLER_MS = 15 * 60_000;
const NO_BODY_STATUSES = [204, 205, 304];
/** Marks the stand-in that a route returns when it has answered through Node's own response. */
const SENT_BY_ROUTE = 'x-hono-already-sent';

export function answerWith(c: Context, { status, headers, body }: Answer): void {
  const hasBody = body.length > 0 && !NO_BODY_STATUSES.includes(status);
  setResponse(c, new Response(hasBody ? body : null, { status, headers }));
}

function setResponse(c: Context, response: Response): void {
  // Hono would otherwise merge the old response's headers into the new one.
  c.res = undefined;
  c.res = response;
}

/** `disconnect` is the signal of the request as it came. */
export async function runRoute(
  c: Context,
  next: Next,
  exchange: Exchange,
  disconnect: AbortSignal,
): Promise<void> {
  const hadTimeoutError = watchErrors(c);
  const hasTimedOut = (): boolean => hadTimeoutError() || (c.finalized && isTimeoutStatus(c.res.status));
  let thrown: { error: unknown } | undefined;
  try {
    await exchange.runRoute(next, hasTimedOut);
  } catch (error) {
    thrown = { error };
  }
  const response = c.finalized && !thrown ? c.res : undefined;
  const isRunning = exchange.hasTimedOut || isTimeoutStatus(Object(thrown?.error).status);
  let settled: Promise<Answer | undefined>;
  // The response of a timeout further out is already on its way, so its body is left alone.
  if (isRunning) settled = exchange.leaveRunning();
  else if (!response) settled = exchange.fail(thrown?.error);
  else if (NO_BODY_STATUSES.includes(response.status))
    settled = exchange.finish(headOf(response), Buffer.alloc(0), 'whole');
  else if (response.headers.has(SENT_BY_ROUTE))
    settled = exchange.finish(headOf(response), undefined, 'whole');
  else return new BodyReader(c, response, exchange).relay(disconnect);

  const answer = await settled;
  if (answer) answerWith(c, answer);
  else if (thrown) throw thrown.error;
  // A route that was left running replaces the response if it throws.
  else if (response && c.res !== response) setResponse(c, response);
}

/** Gives whether `c.error` has ever been a timeout. A route that was left running replaces it if it throws. */
function watchErrors(c: Context): () => boolean {
  let { error } = c;
  let hadTimeout = false;
  Object.defineProperty(c, 'error', {
    get: () => error,
    set(next: Error | undefined) {
      error = next;
      hadTimeout ||= isTimeoutStatus(Object(next).status);
    },
  });
  return () => hadTimeout;
}

const headOf = ({ status, headers }: Response): Head => ({ status, headers: [...headers] });

/** Reads the route's body into a relay, and is that relay's outlet. */
class BodyReader implements Outlet {
  readonly #c: Context;
  readonly #response: Response;
  readonly #exchange: Exchange;
  readonly #relay: Relay;
  #reader: ReadableStreamDefaultReader<Uint8Array> | undefined;
  /** Absent until the body flows, and once it has ended or the caller has cancelled it. */
  #sink: ReadableStreamDefaultController<Uint8Array> | undefined;
  #failure: { error: unknown } | undefined;
  #noCallerTimer: ReturnType<typeof setTimeout> | undefined;
  #reading: 'open' | 'cancelled' | 'ended' = 'open';
  #resolve: () => void = () => {};
  #reject: (error: unknown) => void = () => {};

  constructor(c: Context, response: Response, exchange: Exchange) {
    this.#c = c;
    this.#response = response;
    this.#exchange = exchange;
    this.#relay = new Relay(exchange, headOf(response), this);
  }

  /** Resolves once `c.res` may be sent. A stream goes on after that. */
  relay(disconnect: AbortSignal): Promise<void> {
    const onAbort = (): void => this.#loseCaller();
    if (disconnect.aborted) onAbort();
    else disconnect.addEventListener('abort', onAbort);
    return new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
      this.#read()
        .catch((error: unknown) => this.fail(error))
        .finally(() => disconnect.removeEventListener('abort', onAbort));
    });
  }

  async #read(): Promise<void> {
    const relay = this.#relay;
    let failure: { error: unknown } | undefined;
    try {
      this.#reader = this.#response.body?.getReader();
      for (let read = await this.#reader?.read(); read && !read.done; read = await this.#reader?.read()) {
        // A server takes text too, although a `Response` should hold only bytes.
        const chunk = typeof read.value === 'string' ? Buffer.from(read.value) : read.value;
        if (!relay.add(chunk)) await relay.untilRoom();
      }
    } catch (error) {
      failure = { error };
    }
    const isCancelled = this.#reading === 'cancelled';
    this.#reading = 'ended';
    clearTimeout(this.#noCallerTimer);
    if (isCancelled)
      return relay.endAfter(this.#exchange.leaveRunning(), { error: new Error('The caller has gone.') });
    return failure ? relay.endAfter(this.#exchange.fail(failure.error), failure) : relay.finish();
  }

  #loseCaller(): void {
    this.#relay.noteCallerGone();
    if (this.#reading !== 'open') return;
    this.#noCallerTimer ??= setTimeout(() => {
      this.#reading = 'cancelled';
      this.#reader?.cancel().catch(() => {});
    }, NO_CALLER_MS).unref();
  }

  whole(bytes: Buffer): void {
    const headers = new Headers(this.#response.headers);
    // Hono's helpers for streams set this, and a server adds a length to a whole body.
    headers.delete('transfer-encoding');
    this.#respond(this.#reader ? bytes : null, headers);
  }

  replace(answer: Answer): void {
    if (!this.#exchange.hasTimedOut) answerWith(this.#c, answer);
    this.#resolve();
  }

  start(): void {
    const body = new ReadableStream<Uint8Array>({
      start: (controller) => {
        this.#sink = controller;
      },
      pull: (controller) => (this.#failure ? controller.error(this.#failure.error) : this.#relay.resume()),
      cancel: () => {
        this.#sink = undefined;
        this.#loseCaller();
      },
    });
    this.#respond(body, this.#response.headers);
  }

  write(bytes: Buffer): boolean {
    this.#sink?.enqueue(bytes);
    return (this.#sink?.desiredSize ?? 1) > 0;
  }

  end(bytes: Buffer): void {
    if (bytes.length > 0) this.#sink?.enqueue(bytes);
    this.#sink?.close();
  }

  fail(error: unknown): void {
    if (!this.#relay.isStream) {
      // Nothing has been sent, so the app's error handler can answer.
      const { hasTimedOut, outerHeaders: headers } = this.#exchange;
      if (!hasTimedOut) setResponse(this.#c, new Response(null, { status: 500, headers }));
      this.#reject(error);
    }
    this.#failure = { error };
    // An error empties the stream's queue, so it waits for the caller to read that.
    if (this.#sink?.desiredSize === 1) this.#sink.error(error);
  }

  #respond(body: Buffer | ReadableStream | null, headers: Headers): void {
    const { status, statusText } = this.#response;
    // A timeout further out may have answered while the body was held.
    if (this.#exchange.hasTimedOut) this.#loseCaller();
    else setResponse(this.#c, new Response(body, { status, statusText, headers }));
    this.#resolve();
  }
}
