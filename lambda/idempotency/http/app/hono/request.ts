// Hono's `c` as a plain request.
import type { Context } from 'hono';
import { afterFirst, pairsOfText } from '../../fingerprint/query.ts';
import type { QueryPair } from '../../request.ts';
import { BodyTooLarge, bytesAreGone, bytesOfText, MAX_BODY_BYTES } from '../body.ts';
import type { AppRequest } from '../guard.ts';
import type { HeaderList } from '../headers.ts';

/** The helpers' context of each request that a route has got, in case the route hands it to another app. */
const contexts = new WeakMap<Request, object>();

export class HonoRequest implements AppRequest {
  readonly method: string;
  readonly path: string;
  readonly requestId: string | undefined;
  readonly context: object;
  readonly event: unknown;
  readonly earlierContext: object | undefined;
  readonly args: readonly [Context];
  readonly mayBeSubRequest = true;
  readonly multiValue = false;
  readonly viaAlb = false;
  /** As it came. Only this one's signal shows a disconnect. */
  readonly original: Request;
  readonly #c: Context;
  #bytes: Buffer | undefined;

  constructor(c: Context) {
    const { lambdaContext, context, event } = Object(c.env);
    this.#c = c;
    this.original = c.req.raw;
    this.method = c.req.method.toUpperCase();
    // Not `c.req.path`, which is decoded.
    this.path = /^[^/]*\/\/[^/]*([^?#]*)/.exec(c.req.url)?.[1] ?? '';
    this.requestId = event?.requestContext?.requestId;
    this.context = Object(lambdaContext ?? context);
    this.event = event;
    this.earlierContext = c.get('idempotency') ?? contexts.get(this.original);
    this.args = [c];
  }

  header(name: string): string | undefined {
    return this.#c.req.header(name);
  }

  query(): QueryPair[] {
    return pairsOfText(afterFirst('?', this.#c.req.url));
  }

  outerHeaders(): HeaderList {
    return [...this.#c.newResponse(null).headers];
  }

  isOver(): boolean {
    return this.#c.finalized || this.original.signal.aborted;
  }

  async body(isNeeded: boolean): Promise<Buffer | ''> {
    if (!isNeeded) return '';
    const { raw } = this.#c.req;
    if (!raw.bodyUsed && !raw.body) return '';
    this.#bytes = await (raw.bodyUsed ? this.#cachedBytes() : this.#read(raw.body as ReadableStream));
    return this.#bytes;
  }

  /** Gives the route a request that it can still read, and whose signal does not fire when the caller leaves. */
  handOver(context: object): void {
    const { req } = this.#c;
    const { url, method, headers, bodyUsed } = req.raw;
    const body = this.#bytes ?? (bodyUsed || req.raw.body?.locked ? null : req.raw.body);
    const canHaveBody = method !== 'GET' && method !== 'HEAD';
    req.raw = new Request(url, { method, headers, body: canHaveBody ? body : null, duplex: 'half' });
    contexts.set(req.raw, context);
  }

  async #read(stream: ReadableStream<Uint8Array>): Promise<Buffer> {
    if (Number(this.header('content-length')) > MAX_BODY_BYTES) throw new BodyTooLarge();
    if (stream.locked) throw gone();
    const reader = stream.getReader();
    const chunks: Uint8Array[] = [];
    let length = 0;
    for (let read = await reader.read(); !read.done; read = await reader.read()) {
      length += read.value.length;
      // Not cancelled: a server would then close the connection before it had sent the 413.
      if (length > MAX_BODY_BYTES) throw new BodyTooLarge();
      chunks.push(read.value);
    }
    return Buffer.concat(chunks, length);
  }

  /** The cache's first entry is what was read from the request. Hono makes any other from that. */
  async #cachedBytes(): Promise<Buffer> {
    const [kind, cached] = Object.entries(this.#c.req.bodyCache)[0] ?? [];
    const content: unknown = await cached;
    if (kind === 'arrayBuffer') return Buffer.from(content as ArrayBuffer);
    if (kind === 'blob') return Buffer.from(await (content as Blob).arrayBuffer());
    const bytes = kind === 'text' && bytesOfText(content as string, this.header('content-length'));
    if (!bytes) throw gone();
    return bytes;
  }
}

const gone = (): TypeError =>
  bytesAreGone('Put idempotency() before whatever reads the body, call c.req.arrayBuffer() before that read');
