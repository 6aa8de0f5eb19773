// The stream that a keyed handler writes to in place of the runtime's. It passes each chunk on and keeps a copy,
// but holds back its end and any destruction.
import { isUtf8 } from 'node:buffer';
import { Writable } from 'node:stream';
import { MAX_JSON_BYTES } from '../protocol/record.ts';
import type { GatewayResponse } from './response.ts';
import { asChunk, DEFAULT_TYPE, type RuntimeStream, splitPrelude } from './stream-runtime.ts';

export class StreamRecorder extends Writable implements RuntimeStream {
  declare _onBeforeFirstWrite?: RuntimeStream['_onBeforeFirstWrite'];

  readonly #runtime: RuntimeStream;
  readonly #onBytes: () => void;
  #contentType = DEFAULT_TYPE;
  #sent: 'nothing' | 'bytes' | 'end' = 'nothing';
  /** One buffer that doubles, since a list of tiny chunks would take many times their size. */
  #kept = Buffer.alloc(0);
  /** Of all that was written. Past the limit on a record, no more is kept. */
  #length = 0;

  constructor(runtime: RuntimeStream, onBytes: () => void) {
    super();
    this.#runtime = runtime;
    this.#onBytes = onBytes;
  }

  get hasSent(): boolean {
    return this.#sent !== 'nothing';
  }

  setContentType(type: string): void {
    this.#runtime.setContentType(type);
    this.#contentType = type;
  }

  override write(chunk: unknown, ...rest: unknown[]): boolean {
    return super.write(asChunk(chunk), ...(rest as []));
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    const runtime = this.#runtime;
    if (chunk.length > 0) this.#onBytes();
    // A copy, because the handler may fill its buffer again as soon as `done` is called.
    const bytes = Buffer.concat([...this.#prelude(), chunk]);
    this.#keep(bytes);
    this.#sent = 'bytes';
    // While a record is possible, a slow caller must not delay it. After that, its pace keeps memory level.
    if (runtime.write(bytes) || this.#length <= MAX_JSON_BYTES || runtime.destroyed) done();
    else {
      const resume = (): void => {
        runtime.off('drain', resume).off('close', resume);
        done();
      };
      runtime.on('drain', resume).on('close', resume);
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

  #keep(bytes: Buffer): void {
    const start = this.#length;
    this.#length += bytes.length;
    if (this.#length > this.#kept.length && this.#kept.length < MAX_JSON_BYTES)
      this.#kept = Buffer.concat([this.#kept], Math.min(2 * this.#length, MAX_JSON_BYTES));
    bytes.copy(this.#kept, start);
  }
}
