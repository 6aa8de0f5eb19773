// The copy of a response's body that is made as it is written. It also holds the bytes that have yet to be passed on,
// so that the writer need not wait for a slow caller, and any number of small chunks go on as one.
import { isUtf8 } from 'node:buffer';
import { MAX_JSON_BYTES } from '../protocol/record.ts';
import type { GatewayResponse } from './response.ts';

/** How far a writer may run ahead of its caller once there is no record to wait for. */
const MOST_UNSENT_BYTES = 64 * 1024;
const NO_BYTES = Buffer.alloc(0);

export class BodyCopy {
  /** One buffer that doubles, since a list of tiny chunks would take many times their size. */
  #buffer = NO_BYTES;
  #usedBytes = 0;
  #sentBytes = 0;
  #length = 0;

  /** Of all that was added. */
  get length(): number {
    return this.#length;
  }

  get hasUnsent(): boolean {
    return this.#usedBytes > this.#sentBytes;
  }

  /** It is over the limit on a record, so only what is unsent is kept. */
  get isTooLong(): boolean {
    return this.#length > MAX_JSON_BYTES;
  }

  /** The writer must now wait for the caller, so that memory stays level. */
  get isFull(): boolean {
    return this.isTooLong && this.#usedBytes - this.#sentBytes >= MOST_UNSENT_BYTES;
  }

  /** The chunk is copied, since a writer may fill its buffer again. */
  add(chunk: Uint8Array): void {
    this.#length += chunk.length;
    if (this.#usedBytes + chunk.length > this.#buffer.length) this.#makeRoom(chunk.length);
    this.#buffer.set(chunk, this.#usedBytes);
    this.#usedBytes += chunk.length;
  }

  /** Gives the bytes that it has not given yet, but for the last `heldBack` of them. Nothing writes to them again. */
  takeUnsent(heldBack = 0): Buffer {
    const start = this.#sentBytes;
    this.#sentBytes = Math.max(start, this.#usedBytes - heldBack);
    return this.#buffer.subarray(start, this.#sentBytes);
  }

  /** All of the body or, if it is too long, nothing. */
  whole(): Buffer | undefined {
    return this.isTooLong ? undefined : this.#buffer.subarray(0, this.#usedBytes);
  }

  #makeRoom(addedBytes: number): void {
    const dropped = this.isTooLong ? this.#sentBytes : 0;
    const remaining = this.#buffer.subarray(dropped, this.#usedBytes);
    const neededBytes = remaining.length + addedBytes;
    const doubledBytes = Math.min(2 * remaining.length, MAX_JSON_BYTES);
    this.#buffer = Buffer.allocUnsafe(Math.max(neededBytes, doubledBytes));
    this.#buffer.set(remaining);
    this.#usedBytes -= dropped;
    this.#sentBytes -= dropped;
  }
}

/** A response as a buffered handler would give it. With no `bytes`, it has no `body`, and cannot be replayed. */
export function withBody(head: GatewayResponse, bytes: Buffer | undefined): GatewayResponse {
  if (!bytes) return { ...head, body: undefined };
  const isBase64Encoded = !isUtf8(bytes);
  return { ...head, body: bytes.toString(isBase64Encoded ? 'base64' : 'utf8'), isBase64Encoded };
}
