// Express gives no response to look at, so this stands in for the methods of `res` that send one. Middleware further
// out has put its own there already, and those get the response when the relay lets it go.
import type { ServerResponse } from 'node:http';
import { types } from 'node:util';
import { type Exchange, isTimeoutStatus } from '../exchange.ts';
import { type Answer, headerIn } from '../headers.ts';
import { type Outlet, Relay } from '../relay.ts';
import { deferDestroy, lockHead, setHead, watchNewListeners } from './node-response.ts';
import { hasCallerGone, headersOf, type Incoming } from './request.ts';

type Callback = (error?: Error) => void;
type Method = (...args: unknown[]) => unknown;
type Methods = Record<'writeHead' | 'write' | 'end' | 'flushHeaders', Method> & { flush?: Method };

export function answerWith(res: ServerResponse, answer: Answer, end = res.end as Method): void {
  for (const name of res.getHeaderNames()) res.removeHeader(name);
  res.statusCode = answer.status;
  res.statusMessage = '';
  for (const [name, value] of answer.headers) res.appendHeader(name, value);
  // Once that header has been removed, Node no longer adds it.
  if (answer.body.length > 0) res.setHeader('Content-Length', answer.body.length);
  end.call(res, answer.body);
}

export class ResponseWatcher implements Outlet {
  readonly #req: Incoming;
  readonly #res: ServerResponse;
  readonly #exchange: Exchange;
  readonly #outer: Methods;
  readonly #tellRouteOfFinish: () => void;
  /** From the first chunk or the end on. Until then the route, or an error handler, can still change the head. */
  #started: { relay: Relay; status: number; isTimeout: boolean } | undefined;
  /** What the route did before its end. */
  readonly #before = { hasHead: false, hasWrite: false, hasFlush: false };
  #isEnded = false;
  /** Absent before the head is fixed, and once it has been passed on. */
  #unlockHead: (() => void) | undefined;

  constructor(req: Incoming, res: ServerResponse, exchange: Exchange) {
    this.#req = req;
    this.#res = res;
    this.#exchange = exchange;
    const methods = res as unknown as Methods;
    const { writeHead, write, end, flushHeaders, flush } = methods;
    this.#outer = { writeHead, write, end, flushHeaders, flush };
    methods.writeHead = (...args) => {
      if (this.#started) return writeHead.apply(res, args);
      this.#before.hasHead ||= !hasCallerGone(req, res);
      return setHead(res, args);
    };
    methods.flushHeaders = () => {
      this.#before.hasFlush = true;
    };
    methods.write = (...args) => this.#onWrite(...argumentsOf(args));
    methods.end = (...args) => this.#onEnd(...argumentsOf(args));
    res.on('close', () => this.#started?.relay.noteCallerGone());
    this.#tellRouteOfFinish = watchNewListeners(res);
  }

  /** `connect-timeout` sets the flag, and its error handler may answer with any status. */
  hasTimedOut(): boolean {
    return this.#started?.isTimeout || this.#req.timedout === true;
  }

  #onWrite(chunk: Uint8Array | undefined, callback: Callback | undefined): boolean {
    // A step may still be writing after its sibling has failed the route. It must be able to finish.
    if (this.#isEnded) {
      if (callback) process.nextTick(callback);
      return true;
    }
    const relay = chunk?.length ? this.#start().relay : undefined;
    this.#before.hasWrite = true;
    const hasRoom = relay?.add(chunk as Uint8Array) ?? true;
    const room = hasRoom ? Promise.resolve() : (relay as Relay).untilRoom();
    // Node has had no bytes yet, and so will not emit this itself.
    if (!hasRoom && !relay?.isStream) room.then(() => this.#res.emit('drain'));
    const lost = (): Error | undefined =>
      hasCallerGone(this.#req, this.#res)
        ? Object.assign(new Error('The caller has gone.'), { code: 'ERR_STREAM_DESTROYED' })
        : undefined;
    if (callback) room.then(() => process.nextTick(callback, lost()));
    return hasRoom;
  }

  #onEnd(chunk: Uint8Array | undefined, callback: Callback | undefined): ServerResponse {
    const [req, res] = [this.#req, this.#res];
    if (callback) res.writableFinished ? process.nextTick(callback) : res.once('finish', callback);
    // A step that waits for the response to finish would wait for the record, which waits for that step. An error
    // handler's end is not the one that such a step waits for.
    const isErrorHandlers = chunk && !callback && res.statusCode >= 400 && !this.#isEnded;
    if (this.#exchange.hasRunningStep && !isErrorHandlers) process.nextTick(this.#tellRouteOfFinish);
    if (this.#isEnded) return res;
    const started = this.#start();
    if (chunk) started.relay.add(chunk, true);
    this.#isEnded = true;
    Object.defineProperty(res, 'writableEnded', { value: true, configurable: true });
    this.#settle(started).finally(deferDestroy(req.socket));
    return res;
  }

  #start(): { relay: Relay; status: number; isTimeout: boolean } {
    if (this.#started) return this.#started;
    const res = this.#res;
    // As Node does, so that middleware further in can add its last headers.
    res.writeHead(res.statusCode);
    const head = { status: res.statusCode, headers: headersOf(res) };
    const relay = new Relay(this.#exchange, head, this);
    this.#before.hasFlush ||= /^text\/event-stream/i.test(headerIn(head.headers, 'content-type') ?? '');
    this.#started = {
      relay,
      status: head.status,
      isTimeout: isTimeoutStatus(head.status) || this.hasTimedOut(),
    };
    this.#unlockHead = lockHead(res);
    if (hasCallerGone(this.#req, res)) relay.noteCallerGone();
    return this.#started;
  }

  #settle({ relay, status, isTimeout }: { relay: Relay; status: number; isTimeout: boolean }): Promise<void> {
    const exchange = this.#exchange;
    const lastStatus = Number(this.#res.statusCode);
    if (isTimeout || isTimeoutStatus(lastStatus) || this.hasTimedOut())
      return relay.endAfter(exchange.leaveRunning());
    const { hasHead, hasWrite, hasFlush } = this.#before;
    const missesLength = hasWrite && relay.matchesLength === false;
    const isBroken = this.#res.errored && (hasWrite || relay.isEmpty);
    // A route that meant to stream may see that its connection is closed, and end at once.
    const meantToStream =
      relay.isStream || hasFlush || missesLength || isBroken || (hasHead && relay.isEmpty);
    const isCutOff = meantToStream && hasCallerGone(this.#req, this.#res);
    if (lastStatus !== status || missesLength) {
      const error = new Error('The stream missed its Content-Length, or its status changed');
      return relay.endAfter(isCutOff ? exchange.leaveRunning() : exchange.fail(error));
    }
    if (!isCutOff) return relay.finish();
    return relay.finish(relay.matchesLength ? 'left, proven' : 'left, unproven');
  }

  whole(bytes: Buffer): void {
    this.end(bytes);
  }

  replace(answer: Answer): void {
    this.#release();
    answerWith(this.#res, answer, this.#outer.end);
  }

  start(): void {
    this.#release();
    this.#res.writeHead(this.#res.statusCode);
    this.#res.on('drain', () => this.#started?.relay.resume());
  }

  write(bytes: Buffer): boolean {
    const hasRoom = this.#outer.write.call(this.#res, bytes) !== false;
    // The route may have flushed `compression` before these bytes had reached it.
    this.#outer.flush?.call(this.#res);
    return hasRoom;
  }

  end(bytes: Buffer): void {
    this.#release();
    this.#outer.end.call(this.#res, bytes);
  }

  fail(error: unknown): void {
    this.#release();
    // An adapter has no connection to break, and would wait for ever.
    if (this.#req.apiGateway && this.#res.listenerCount('error') > 0) this.#res.emit('error', error);
    else this.#res.destroy();
  }

  #release(): void {
    Reflect.deleteProperty(this.#res, 'writableEnded');
    if (!this.#unlockHead) return;
    this.#unlockHead();
    this.#unlockHead = undefined;
    this.#res.statusCode = this.#started?.status ?? this.#res.statusCode;
  }
}

/** Takes those of `write` or `end`: a chunk, an encoding and a callback, each of which may be missing. */
function argumentsOf(args: unknown[]): [chunk: Uint8Array | undefined, callback: Callback | undefined] {
  const [chunk, encoding] = args;
  const callback = args.find((each) => typeof each === 'function') as Callback | undefined;
  if (typeof chunk === 'string')
    return [
      Buffer.from(chunk, typeof encoding === 'string' ? (encoding as BufferEncoding) : 'utf8'),
      callback,
    ];
  if (types.isUint8Array(chunk)) return [chunk, callback];
  if (!chunk || chunk === callback) return [undefined, callback];
  throw new TypeError('The "chunk" argument must be a string, a Buffer or a Uint8Array.');
}
