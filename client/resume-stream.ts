// One body over several connections. Each answer starts at the first byte, so what was handed on is copied, and
// compared with the next answer before that one is trusted with the rest.
import { type Attempts, type Signal, unlessAborted } from './attempts.ts';
import { withBody } from './with-body.ts';

/** The server stores no longer response, so there would be nothing to resume from. */
const MAX_COPIED_BYTES = 6 * 1024 * 1024;

/** Gives `first` with a body that sends the request again when it breaks. */
export function resumable(first: Response, attempts: Attempts, callerSignal: Signal): Response {
  if (!first.body) return first;
  const cancelled = new AbortController();
  const signal = callerSignal ? AbortSignal.any([callerSignal, cancelled.signal]) : cancelled.signal;
  const handedOn = new HandedOn();
  let reader = first.body.getReader();

  async function reconnect(cause: unknown): Promise<void> {
    signal.throwIfAborted();
    if (handedOn.length > MAX_COPIED_BYTES)
      throw attempts.failure(cause, 'The stream broke after more than 6 MB');
    if (attempts.areUsedUp) throw attempts.failure(cause, 'The stream broke');
    const { status, headers, body } = await attempts.send(signal);
    if (body) reader = body.getReader();
    const type = headers.get('Content-Type');
    if (!body || status !== first.status || type !== first.headers.get('Content-Type'))
      throw attempts.failure(cause, `The stream broke, and the answer was a ${status} of type ${type}`);
    handedOn.rewind();
  }

  /** Gives the next bytes that the caller has not had, or `undefined` at the end. */
  async function next(): Promise<Uint8Array | undefined> {
    for (;;) {
      const read = await unlessAborted(reader.read(), signal).catch(reconnect);
      if (!read) continue;
      if (read.done && handedOn.isCaughtUp) return undefined;
      const fresh = read.done ? undefined : handedOn.take(read.value);
      if (!fresh)
        throw attempts.failure(undefined, 'The stream broke, and the answer began with other bytes');
      if (fresh.length > 0) return fresh;
    }
  }

  function disconnect(reason: unknown): void {
    cancelled.abort(reason);
    // It rejects if the connection has broken already.
    reader.cancel(reason).catch(() => {});
  }

  const body = new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        try {
          const bytes = await next();
          if (bytes) controller.enqueue(bytes);
          else controller.close();
        } catch (error) {
          disconnect(error);
          throw error;
        }
      },
      cancel: disconnect,
    },
    // Nothing is read ahead, so no request is sent for a caller that has stopped reading.
    { highWaterMark: 0 },
  );
  return withBody(first, body);
}

/** The bytes that the caller has had, and how far the current answer has come through them. */
class HandedOn {
  length = 0;
  #bytes = new Uint8Array(0);
  #position = 0;

  get isCaughtUp(): boolean {
    return this.#position === this.length;
  }

  rewind(): void {
    this.#position = 0;
  }

  /** Gives the part of `chunk` that is new, or `undefined` if the other part is not what the caller had. */
  take(chunk: Uint8Array): Uint8Array | undefined {
    const seen = chunk.subarray(0, this.length - this.#position);
    if (seen.some((byte, index) => byte !== this.#bytes[this.#position + index])) return undefined;
    const fresh = chunk.subarray(seen.length);
    this.#copy(fresh);
    this.#position += chunk.length;
    return fresh;
  }

  #copy(fresh: Uint8Array): void {
    const start = this.length;
    this.length += fresh.length;
    if (this.length > MAX_COPIED_BYTES) return;
    if (this.length > this.#bytes.length) {
      const larger = new Uint8Array(Math.min(2 * this.length, MAX_COPIED_BYTES));
      larger.set(this.#bytes);
      this.#bytes = larger;
    }
    this.#bytes.set(fresh, start);
  }
}
