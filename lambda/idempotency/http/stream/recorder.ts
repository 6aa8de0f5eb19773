// The stream that a keyed handler writes to in place of the runtime's. It copies each chunk and passes it on,
// but holds back its end and any destruction.
import { Writable } from 'node:stream';
import { MAX_JSON_BYTES } from '../../protocol/record.ts';
import { BodyCopy, withBody } from '../body-copy.ts';
import type { GatewayResponse } from '../response.ts';
import { asChunk, DEFAULT_TYPE, endOf, PRELUDE_TYPE, type RuntimeStream, splitPrelude } from './runtime.ts';

/** Four times what a gateway takes. */
const MAX_PRELUDE_BYTES = 64 * 1024;
/** Such a chunk is worth a write of its own. */
const LARGE_CHUNK_BYTES = 16 * 1024;

export class StreamRecorder extends Writable implements RuntimeStream {
  declare _onBeforeFirstWrite?: RuntimeStream['_onBeforeFirstWrite'];

  readonly #runtime: RuntimeStream;
  readonly #onBytes: () => void;
  readonly #end = endOf(this);
  readonly #copy = new BodyCopy();
  /** The first bytes. Their status still decides what becomes of the key when the body is too long to copy. */
  #start: Buffer = Buffer.alloc(0);
  #failure: Error | null | undefined;
  #contentType = DEFAULT_TYPE;
  #sent: 'nothing' | 'bytes' | 'end' = 'nothing';
  #isDetached = false;
  /** The runtime gets one write at a time. With a few hundred thousand in its queue, its socket fails with EINVAL. */
  #isSending = false;
  /** The callback of a write that waits until the runtime has sent everything. */
  #waiting: (() => void) | undefined;

  constructor(runtime: RuntimeStream, onBytes: () => void) {
    super();
    this.#runtime = runtime;
    this.#onBytes = onBytes;
    runtime.on('close', this.#sendNext);
  }

  get hasSent(): boolean {
    return this.#sent !== 'nothing';
  }

  get hasPrelude(): boolean {
    return this.#contentType === PRELUDE_TYPE;
  }

  /** Node ignores an error that a stream is destroyed with after its end, but it may be all that a `catch` does. */
  get failure(): Error | null | undefined {
    return this.#failure;
  }

  /** AWS's tutorial awaits this after `end`. The runtime has no such method, but hides the throw that follows. */
  finished(): Promise<void> {
    return this.#end;
  }

  override destroy(error?: Error): this {
    this.#failure ??= error;
    return super.destroy(error);
  }

  setContentType(type: string): void {
    if (this.#isDetached) return;
    this.#runtime.setContentType(type);
    this.#contentType = type;
  }

  override write(chunk: unknown, ...rest: unknown[]): boolean {
    return super.write(asChunk(chunk), ...(rest as []));
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    if (chunk.length > 0) this.#onBytes();
    if (this.#isDetached) {
      // Not at once, or an endless source would leave the event loop no turn in which to settle the key.
      setImmediate(done);
    } else if (this.#copy.isTooLong && !this.#isSending && chunk.length >= LARGE_CHUNK_BYTES) {
      // Copies would pile up as garbage. The handler waits instead, since it may fill its buffer again.
      this.#waiting = done;
      this.#send(chunk);
    } else {
      this.#copyPrelude();
      this.#add(chunk);
      this.#sent = 'bytes';
      if (!this.#isSending) this.#sendNext();
      // A slow caller must not delay the record, so it sets the pace only once there is none to wait for.
      if (this.#copy.isFull) this.#waiting = done;
      else done();
    }
  }

  /** A prelude with no body is held back with the end, so that a refusal can still take its place. */
  override _final(done: () => void): void {
    this.#copyPrelude();
    done();
  }

  /** The caller gets what has been written so far. Later writes succeed and go nowhere, so that a step can finish. */
  detach(): void {
    this.#isDetached = true;
    this.#sendNext();
    this.#resume();
  }

  passEnd(): void {
    if (this.#sent === 'end') return;
    this.#sent = 'end';
    this.#runtime.write(this.#copy.takeUnsent());
    this.#runtime.end();
  }

  /** What was written, as a buffered handler would give it. It has no `body` if it cannot be replayed. */
  response(): GatewayResponse {
    const whole = this.#copy.whole();
    const [head, body] = splitPrelude(whole ?? this.#start, this.#contentType) ?? [{ statusCode: 200 }];
    return withBody(head, whole && body);
  }

  /** The runtime asks for it only on `write`. Here `end` does too, so that the record and the caller get the status. */
  #copyPrelude(): void {
    if (!this.hasSent) this._onBeforeFirstWrite?.((part) => this.#add(Buffer.from(part)));
  }

  #add(bytes: Buffer): void {
    const before = this.#copy.length + bytes.length > MAX_JSON_BYTES && this.#copy.whole();
    if (before) this.#start = Buffer.concat([before, bytes], MAX_PRELUDE_BYTES);
    this.#copy.add(bytes);
  }

  readonly #sendNext = (): void => {
    this.#isSending = false;
    if (this.#sent === 'bytes' && this.#copy.hasUnsent) this.#send(this.#copy.takeUnsent());
    else this.#resume();
  };

  #send(bytes: Buffer): void {
    this.#isSending = true;
    this.#runtime.write(bytes, this.#sendNext);
  }

  #resume(): void {
    const done = this.#waiting;
    this.#waiting = undefined;
    done?.();
  }
}
