// Calls a streaming handler as Lambda's runtime does, and reads its stream as a gateway does.
import { Writable } from 'node:stream';
import { type GatewayResponse, withOneHeaderMap } from '../lambda/idempotency/http/response.ts';
import {
  asChunk,
  DEFAULT_TYPE,
  DELIMITER,
  endOf,
  type RuntimeStream,
  splitPrelude,
} from '../lambda/idempotency/http/stream/runtime.ts';

export type Head = Pick<GatewayResponse, 'statusCode' | 'headers' | 'cookies'>;

/** Where the response goes. A throw from `head` breaks the stream. */
export interface Receiver {
  head(head: Head): void;
  /** The bytes are the receiver's to keep. It calls `ready` when it can take more. */
  write(bytes: Buffer, ready: () => void): void;
  end?(): void;
}

type Callback = (error?: Error | null) => void;

/** Resolves once the handler's promise has settled and its stream has ended. It rejects if the stream broke. */
export async function invokeStreaming(
  call: (stream: Writable) => unknown,
  receiver: Receiver,
): Promise<void> {
  const stream = new LocalStream(receiver);
  const ended = endOf(stream);
  ended.catch(() => {});
  try {
    await call(stream);
  } catch (error) {
    // The caller has had a clean end, so the error can only go to the log.
    if (stream.writableEnded && !stream.errored) console.error(error);
    else {
      stream.destroy();
      throw error;
    }
  }
  await ended;
}

/** It has the runtime's quirks, so that a mistake shows here and not first on Lambda. */
class LocalStream extends Writable implements RuntimeStream {
  declare _onBeforeFirstWrite?: RuntimeStream['_onBeforeFirstWrite'];

  readonly #receiver: Receiver;
  #contentType = DEFAULT_TYPE;
  #isWritten = false;
  /** What has come of the prelude. Absent once the receiver has had the head. */
  #start: Buffer | undefined = Buffer.alloc(0);

  constructor(receiver: Receiver) {
    super();
    this.#receiver = receiver;
  }

  setContentType(type: string): void {
    if (this.#isWritten) throw new Error('setContentType must come before the first write.');
    this.#contentType = type;
  }

  /** `end(chunk)` does not come through here, so with no earlier write it loses the prelude, as on Lambda. */
  override write(chunk: unknown, ...rest: unknown[]): boolean {
    if (!this.#isWritten) this._onBeforeFirstWrite?.((part) => super.write(part));
    this.#isWritten = true;
    return super.write(asChunk(chunk), ...(rest as []));
  }

  override _write(chunk: Buffer, _encoding: string, done: Callback): void {
    let body: Buffer | undefined;
    try {
      body = this.#start ? this.#readHead(Buffer.concat([this.#start, chunk])) : Buffer.from(chunk);
    } catch (error) {
      done(error as Error);
      return;
    }
    if (body) this.#receiver.write(body, () => done());
    else done();
  }

  override _final(done: Callback): void {
    // No prelude came, or none was ended.
    if (this.#start) {
      this.#receiver.head({ statusCode: 200, headers: { 'Content-Type': this.#contentType } });
      this.#receiver.write(this.#start, () => {});
    }
    this.#receiver.end?.();
    done();
  }

  /** Passes the head on, and gives the bytes that follow it; or `undefined` if more of the prelude is to come. */
  #readHead(bytes: Buffer): Buffer | undefined {
    const [head, body] = splitPrelude(bytes, this.#contentType) ?? [];
    if (!head && bytes.includes(DELIMITER)) throw new Error("The stream's prelude is not JSON.");
    this.#start = head ? undefined : bytes;
    if (head) this.#receiver.head(withOneHeaderMap(head, false));
    return body;
  }
}
