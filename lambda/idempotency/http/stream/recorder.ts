// The stream that a keyed handler writes to in place of the runtime's. It passes each chunk on and keeps a copy,
// but holds back its end and any destruction.
import { isUtf8 } from 'node:buffer';
import { Writable } from 'node:stream';
import { MAX_JSON_BYTES } from '../../protocol/record.ts';
import type { GatewayResponse } from '../response.ts';
import { asChunk, DEFAULT_TYPE, endOf, type RuntimeStream, splitPrelude } from './runtime.ts';

export class StreamRecorder extends Writable implements RuntimeStream {
  declare _onBeforeFirstWrite?: RuntimeStream['_onBeforeFirstWrite'];

  readonly #runtime: RuntimeStream;
  readonly #onBytes: () => void;
  readonly #end = endOf(this);
  #failure: Error | null | undefined;
  #contentType = DEFAULT_TYPE;
  #sent: 'nothing' | 'bytes' | 'end' = 'nothing';
  /** One buffer that doubles, since a list of tiny chunks would take many times their size. */
  #kept = Buffer.alloc(0);
  /** Of all that was written. Past the limit on a record, no more is kept. */
  #length = 0;
  /** The callback of a write that the runtime has yet to send. */
  #waiting: (() => void) | undefined;
  readonly #resume = (): void => {
    const done = this.#waiting;
    this.#waiting = undefined;
    done?.();
  };

  constructor(runtime: RuntimeStream, onBytes: () => void) {
    super();
    this.#runtime = runtime;
    this.#onBytes = onBytes;
    runtime.on('close', this.#resume);
  }

  get hasSent(): boolean {
    return this.#sent !== 'nothing';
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
    this.#runtime.setContentType(type);
    this.#contentType = type;
  }

  override write(chunk: unknown, ...rest: unknown[]): boolean {
    return super.write(asChunk(chunk), ...(rest as []));
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    if (chunk.length > 0) this.#onBytes();
    const bytes = this.hasSent ? chunk : Buffer.concat([...this.#prelude(), chunk]);
    const copy = this.#keep(bytes);
    this.#sent = 'bytes';
    if (this.#length <= MAX_JSON_BYTES) {
      // A slow caller must not delay the record. It gets the copy, since the handler may now fill its buffer again.
      this.#runtime.write(copy);
      done();
    } else {
      // With no record to wait for, the caller's pace keeps memory level.
      this.#waiting = done;
      this.#runtime.write(bytes, this.#resume);
    }
  }

  /** A prelude with no body is held back with the end, so that a refusal can still take its place. */
  override _final(done: () => void): void {
    for (const part of this.#prelude()) this.#keep(part);
    done();
  }

  passEnd(): void {
    if (this.#sent === 'nothing') this.#runtime.write(this.#kept.subarray(0, this.#length));
    if (this.#sent !== 'end') this.#runtime.end();
    this.#sent = 'end';
  }

  /** What was written, as a buffered handler would give it. It has no `body` if it cannot be replayed. */
  response(): GatewayResponse {
    const parts = splitPrelude(this.#kept.subarray(0, this.#length), this.#contentType);
    const [head, bytes] = parts ?? [{ statusCode: 200 }];
    if (!bytes || this.#length > MAX_JSON_BYTES) return { ...head, body: undefined };
    const isBase64Encoded = !isUtf8(bytes);
    return { ...head, body: bytes.toString(isBase64Encoded ? 'base64' : 'utf8'), isBase64Encoded };
  }

  /** The runtime asks for it only on `write`. Here `end` does too, so that the record and the caller get the status. */
  #prelude(): Buffer[] {
    const parts: Buffer[] = [];
    if (!this.hasSent) this._onBeforeFirstWrite?.((part) => parts.push(Buffer.from(part)));
    return parts;
  }

  /** Gives the copy, which nothing writes to again. */
  #keep(bytes: Buffer): Buffer {
    const start = this.#length;
    this.#length += bytes.length;
    if (this.#length > this.#kept.length && this.#kept.length < MAX_JSON_BYTES)
      this.#kept = Buffer.concat([this.#kept], Math.min(2 * this.#length, MAX_JSON_BYTES));
    bytes.copy(this.#kept, start);
    return this.#kept.subarray(start, this.#length);
  }
}
