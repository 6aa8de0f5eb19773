// Lambda's side of a streamed response: how it knows a streaming handler, and how the stream carries a status and
// headers. They come first, as JSON, and 8 NULs part that prelude from the body.
import type { Writable } from 'node:stream';
import type { Reply } from '../gate.ts';
import { asResponse, type GatewayResponse } from '../response.ts';

const MARK = 'aws.lambda.runtime.handler.streaming';
export const STREAMING = Symbol.for(MARK);
export const HIGH_WATER_MARK = Symbol.for(`${MARK}.highWaterMark`);

/** With any other content type, there is no prelude. */
export const PRELUDE_TYPE = 'application/vnd.awslambda.http-integration-response';
export const DEFAULT_TYPE = 'application/octet-stream';
export const DELIMITER = '\0'.repeat(8);

/** The runtime's own is a facade over an HTTP request, with most of the methods of a `Writable`. */
export interface RuntimeStream extends Writable {
  /** It throws after the first write. */
  setContentType(type: string): void;
  /** Set by `awslambda.HttpResponseStream.from`, to write the prelude. */
  _onBeforeFirstWrite?: (write: (part: string | Uint8Array) => void) => void;
}

/** The runtime writes any other value as JSON. */
export function asChunk(value: unknown): unknown {
  return typeof value === 'string' || ArrayBuffer.isView(value) ? value : JSON.stringify(value);
}

/** It rejects if the stream is destroyed first. Node's `finished` takes a `destroy()` and then an `end()` for an end. */
export function endOf(stream: Writable): Promise<void> {
  return new Promise((resolve, reject) => {
    const onClose = (): void =>
      stream.writableFinished ? resolve() : reject(new Error('The stream was destroyed.'));
    stream.on('error', reject).on('close', onClose);
  });
}

/** Gives `undefined` if there should be a prelude, and `bytes` does not start with a whole one. */
export function splitPrelude(bytes: Buffer, type: string): [head: GatewayResponse, body: Buffer] | undefined {
  if (type !== PRELUDE_TYPE) return [{ statusCode: 200, headers: { 'Content-Type': type } }, bytes];
  const at = bytes.indexOf(DELIMITER);
  try {
    // With no delimiter, the text is empty, and so is not JSON.
    const head = JSON.parse(bytes.toString('utf8', 0, at));
    return [{ statusCode: 200, headers: {}, ...head }, bytes.subarray(at + DELIMITER.length)];
  } catch {
    return undefined;
  }
}

/** Sends a replay or a refusal. */
export function sendWhole(stream: RuntimeStream, { response }: Reply): void {
  const { body, isBase64Encoded, ...head } = asResponse(response);
  stream.setContentType(PRELUDE_TYPE);
  stream.write(JSON.stringify(head) + DELIMITER);
  stream.write(isBase64Encoded ? Buffer.from(body ?? '', 'base64') : (body ?? ''));
  stream.end();
}
