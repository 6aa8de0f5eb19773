import type { Writable } from 'node:stream';
import { STREAMING } from '../lambda/idempotency/http/stream/runtime.ts';
import { type Head, invokeStreaming } from '../local/invoke-streaming.ts';

const NOT_STREAMING =
  "callStreaming takes a handler from awslambda.streamifyResponse. Import 'middy-idempotency-key/awslambda' before " +
  'the handler and its framework, and call any other handler directly.';

/**
 * Calls a streaming handler as Lambda would, and gives what its caller would read, with the body as text. It rejects
 * if the stream broke. It waits for the handler's promise as well, so the key is settled by then.
 *
 * @example
 * const { statusCode, body } = await callStreaming(handler, event, testContext());
 * expect(statusCode).toBe(200);
 * expect(body).toContain('data: [DONE]');
 */
export async function callStreaming(
  handler: (event: never, stream: never, context: never) => unknown,
  event: unknown,
  context: object,
): Promise<{ statusCode: number; headers: Record<string, string>; body: string }> {
  if (typeof handler !== 'function') throw new TypeError(NOT_STREAMING);
  const call = async (stream: Writable): Promise<void> => {
    await handler(event as never, stream as never, context as never);
    // A test's own wrapper has no mark either, but a buffered handler would never end the stream.
    if (!(STREAMING in handler) && stream.writable) throw new TypeError(NOT_STREAMING);
  };
  let head: Head = { statusCode: 200 };
  const chunks: Buffer[] = [];
  await invokeStreaming(call, {
    head(given) {
      head = given;
    },
    write(bytes, ready) {
      chunks.push(bytes);
      ready();
    },
  });
  const cookies = head.cookies?.length ? { 'Set-Cookie': head.cookies.join(', ') } : {};
  const headers = { ...head.headers, ...cookies } as Record<string, string>;
  return { statusCode: Number(head.statusCode), headers, body: Buffer.concat(chunks).toString() };
}
