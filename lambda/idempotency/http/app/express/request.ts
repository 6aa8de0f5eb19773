// Express's `req` as a plain request.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { types } from 'node:util';
import { afterFirst, pairsOfText } from '../../fingerprint/query.ts';
import type { QueryPair } from '../../request.ts';
import { BodyTooLarge, bytesAreGone, bytesOfText, MAX_BODY_BYTES } from '../body.ts';
import type { AppRequest } from '../guard.ts';
import { type HeaderList, listOf } from '../headers.ts';

/** What Express, its adapters and its usual middleware add to Node's request. */
export interface Incoming extends IncomingMessage {
  originalUrl?: string;
  body?: unknown;
  rawBody?: unknown;
  timedout?: boolean;
  apiGateway?: { event?: unknown; context?: object };
  idempotency?: object;
}

export class ExpressRequest implements AppRequest {
  readonly method: string;
  readonly path: string;
  readonly requestId: string | undefined;
  readonly context: object;
  readonly event: unknown;
  readonly earlierContext: object | undefined;
  readonly args: readonly [Incoming];
  readonly mayBeSubRequest = false;
  readonly multiValue = false;
  readonly viaAlb = false;
  readonly #req: Incoming;
  readonly #res: ServerResponse;
  /** A router cuts its prefix from `req.url`. */
  readonly #target: string;

  constructor(req: Incoming, res: ServerResponse) {
    this.#req = req;
    this.#res = res;
    this.#target = req.originalUrl ?? req.url ?? '';
    this.method = req.method?.toUpperCase() ?? '';
    this.path = this.#target.split('?', 1).join();
    this.event = req.apiGateway?.event;
    this.requestId = Object(this.event).requestContext?.requestId;
    this.context = req.apiGateway?.context ?? {};
    this.earlierContext = req.idempotency;
    this.args = [req];
  }

  header(name: string): string | undefined {
    const values = this.#req.headers[name];
    return values === undefined ? undefined : String(values);
  }

  query(): QueryPair[] {
    return pairsOfText(afterFirst('?', this.#target));
  }

  outerHeaders(): HeaderList {
    return headersOf(this.#res);
  }

  isOver(): boolean {
    return isAnswered(this.#req, this.#res) || hasCallerGone(this.#req, this.#res);
  }

  body(isNeeded: boolean): string | Buffer | Promise<Buffer> {
    if (!isNeeded) return '';
    const req = this.#req;
    const { body: sent, isBase64Encoded } = Object(this.event);
    if (typeof sent === 'string' && sent !== '') return isBase64Encoded ? Buffer.from(sent, 'base64') : sent;
    const saved = [req.rawBody, req.body].find(types.isUint8Array);
    if (saved) return Buffer.from(saved.buffer, saved.byteOffset, saved.length);

    const length = req.headers['content-length'];
    if (!(Number(length) > 0 || req.headers['transfer-encoding'])) return '';
    if (!req.readableDidRead && !req.readableEncoding) return req.readableEnded ? '' : readAndPutBack(req);
    const bytes = typeof req.rawBody === 'string' && bytesOfText(req.rawBody, length);
    if (bytes) return bytes;
    throw bytesAreGone(
      'Put idempotency() before the parser, give the parser { verify: (req, res, bytes) => { req.rawBody = bytes; } }',
    );
  }
}

export const headersOf = (res: ServerResponse): HeaderList => listOf(Object.entries(res.getHeaders()));

export const isAnswered = (req: Incoming, res: ServerResponse): boolean =>
  res.headersSent || res.writableEnded || req.timedout === true;

/** Not `req.destroyed`, which is also true of a request that has been read to its end. */
export const hasCallerGone = ({ socket }: Incoming, res: ServerResponse): boolean =>
  Boolean(res.destroyed || socket?.destroyed || socket?.writableEnded);

/** It reads exactly what has come, and so never reaches the stream's end. A parser then finds the stream as new. */
function readAndPutBack(req: Incoming): Promise<Buffer> {
  const promisedBytes = Number(req.headers['content-length']);
  if (promisedBytes > MAX_BODY_BYTES) throw new BodyTooLarge();
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    const stop = (error?: Error): void => {
      req.off('readable', take).off('close', onClose);
      const bytes = Buffer.concat(chunks, length);
      if (!error && length > 0) req.unshift(bytes);
      if (error) reject(error);
      else resolve(bytes);
    };
    const onClose = (): void =>
      stop(Object.assign(new Error('The caller left before it had sent the body.'), { status: 400 }));
    /** Gives whether it has stopped. */
    function take(): boolean {
      while (req.readableLength > 0) {
        const chunk: Buffer = req.read(req.readableLength);
        chunks.push(chunk);
        length += chunk.length;
      }
      if (length > MAX_BODY_BYTES) stop(new BodyTooLarge());
      else if (req.complete) stop();
      return length > MAX_BODY_BYTES || req.complete;
    }

    if (req.destroyed) return onClose();
    // An adapter's request is complete from the start, but gives its body only when it is asked.
    if (promisedBytes > 0) req.read(0);
    if (!take()) req.on('readable', take).on('close', onClose);
  });
}
