// What both frameworks know about the bytes of a request's body.
import { setupError } from '../../handler/options.ts';

export const MAX_BODY_BYTES = 10 * 1024 * 1024;
const BYTE_ORDER_MARK = '\uFEFF';

/** Thrown by a reader that has stopped at the limit. The guard answers it with a 413. */
export class BodyTooLarge extends Error {}

/** `fixes` are the framework's own ways to keep the bytes. */
export function bytesAreGone(fixes: string): TypeError {
  return setupError(
    `the request's body was read before idempotency(), and its bytes are gone. ${fixes}, or give it a "fingerprint" function.`,
  );
}

/**
 * The bytes that `text` was decoded from, or `undefined` if they cannot be known. A decoder drops a byte-order mark,
 * and turns any invalid bytes into U+FFFD. The `Content-Length` shows whether it has done either.
 */
export function bytesOfText(text: string, contentLength: string | undefined): Buffer | undefined {
  const bytes = Buffer.from(text);
  const missingBytes = Number(contentLength) - bytes.length;
  if (missingBytes === 0) return bytes;
  if (missingBytes === 3) return Buffer.from(BYTE_ORDER_MARK + text);
  return text.includes('\uFFFD') ? undefined : bytes;
}
