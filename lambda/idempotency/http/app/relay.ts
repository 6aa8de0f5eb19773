// A route's body on its way to the caller, who must not have its end before the key is settled.
//
//   held      nothing has been sent, so a refusal can still take the response's place
//   flowing   a turn of the event loop has passed since the first chunk: the head is sent, and bytes go as they come
//
// A body that ends while it is held is sent whole. The route never waits for the caller, until the body is too long
// to store.
import { BodyCopy } from '../body-copy.ts';
import type { Exchange } from './exchange.ts';
import { type Answer, type Head, headerIn } from './headers.ts';
import type { Delivery } from './policy.ts';

/** The framework's side. It gets one of `whole`, `replace` and `fail`; or `start`, any writes, and `end` or `fail`. */
export interface Outlet {
  whole(bytes: Buffer): void;
  replace(answer: Answer): void;
  start(): void;
  /** Gives false if it wants no more until it has called `resume`. */
  write(bytes: Buffer): boolean;
  end(bytes: Buffer): void;
  /** The caller must not take what it has had for the whole response. */
  fail(error: unknown): void;
}

export class Relay {
  readonly #exchange: Exchange;
  readonly #head: Head;
  readonly #outlet: Outlet;
  readonly #body = new BodyCopy();
  /** NaN if the response has no `Content-Length`. */
  readonly #promisedBytes: number;
  #state: 'held' | 'flowing' = 'held';
  #caller: 'ready' | 'busy' | 'gone' = 'ready';
  #hasDroppedBytes = false;
  #nextTurn: ReturnType<typeof setImmediate> | undefined;
  #waitingForRoom: (() => void)[] = [];

  constructor(exchange: Exchange, head: Head, outlet: Outlet) {
    this.#exchange = exchange;
    this.#head = head;
    this.#outlet = outlet;
    this.#promisedBytes = Number(headerIn(head.headers, 'content-length'));
  }

  get isEmpty(): boolean {
    return this.#body.length === 0;
  }

  get isStream(): boolean {
    return this.#state === 'flowing';
  }

  /** `undefined` if the response has no `Content-Length`. */
  get matchesLength(): boolean | undefined {
    return Number.isNaN(this.#promisedBytes) ? undefined : this.#body.length === this.#promisedBytes;
  }

  /** Gives false if the route must wait for `untilRoom`. With `isLast`, the body ends in this same turn. */
  add(chunk: Uint8Array, isLast = false): boolean {
    this.#body.add(chunk);
    if (isLast || chunk.length === 0) return true;
    if (this.#state === 'flowing') this.#exchange.noteStreamedBytes();
    else if (this.#body.isTooLong) this.#start();
    else this.#nextTurn ??= setImmediate(() => this.#start());
    return this.#pass();
  }

  /** It always lets the event loop turn, or a route whose bytes go nowhere could hold up the whole process. */
  untilRoom(): Promise<void> {
    return new Promise((resolve) =>
      this.#body.isFull ? this.#waitingForRoom.push(resolve) : setImmediate(resolve),
    );
  }

  resume(): void {
    if (this.#caller === 'busy') this.#caller = 'ready';
    this.#pass();
  }

  noteCallerGone(): void {
    this.#caller = 'gone';
    this.#pass();
  }

  finish(delivery: Delivery = this.isStream ? 'streamed' : 'whole'): Promise<void> {
    return this.endAfter(this.#exchange.finish(this.#head, this.#body.whole(), delivery));
  }

  /** Sends the rest once the key is settled. With a `failure`, the caller's body breaks. */
  async endAfter(settled: Promise<Answer | undefined>, failure?: { error: unknown }): Promise<void> {
    clearImmediate(this.#nextTurn);
    const answer = await settled;
    const outlet = this.#outlet;
    if (answer && this.#state === 'held') this.#send(() => outlet.replace(answer));
    else if (answer || failure || this.#hasDroppedBytes) {
      if (this.#state === 'flowing' && this.#caller === 'busy') this.resume();
      outlet.fail(
        failure ? failure.error : new Error('The response was refused or cut after its stream had begun.'),
      );
    } else if (this.#state === 'held') this.#send(() => outlet.whole(this.#body.takeUnsent()));
    else this.#send(() => outlet.end(this.#body.takeUnsent()));
  }

  #start(): void {
    if (this.#state === 'flowing' || this.#exchange.isRefused) return;
    this.#state = 'flowing';
    this.#exchange.noteStreamedBytes();
    this.#send(() => this.#outlet.start());
    this.#pass();
  }

  /** Gives whether the route may go on at once. */
  #pass(): boolean {
    const body = this.#body;
    let hasDropped = false;
    if (this.#state === 'flowing' && this.#caller === 'ready') {
      // To a caller that knows the length, the last byte is the end.
      const bytes = body.takeUnsent(body.length === this.#promisedBytes ? 1 : 0);
      if (bytes.length > 0)
        this.#send(() => {
          if (!this.#outlet.write(bytes)) this.#caller = 'busy';
        });
    } else if (body.isFull && (this.#caller === 'gone' || this.#state === 'held')) {
      body.takeUnsent();
      this.#hasDroppedBytes = true;
      hasDropped = true;
    }
    if (!body.isFull) for (const resolve of this.#waitingForRoom.splice(0)) resolve();
    return !body.isFull && !hasDropped;
  }

  /** Middleware further out may throw, and by now there is no route above this call to catch it. */
  #send(send: () => void): void {
    try {
      send();
    } catch (error) {
      this.#caller = 'gone';
      this.#hasDroppedBytes = true;
      this.#exchange.warnOfBrokenSend(error);
      this.#outlet.fail(error);
    }
  }
}
