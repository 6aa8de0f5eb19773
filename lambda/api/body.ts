import { isUtf8 } from 'node:buffer';
import { ApiError, type ApiEvent } from './http.ts';

/** Room for the longest agent even if every character is written as a pair of \u escapes. */
const MAX_BODY_BYTES = 128 * 1024;

export function readJsonObject(event: ApiEvent): Record<string, unknown> {
  const bytes = Buffer.from(event.body ?? '', event.isBase64Encoded ? 'base64' : 'utf8');
  if (bytes.length > MAX_BODY_BYTES) {
    throw new ApiError(
      413,
      'body_too_large',
      `The body is ${bytes.length} bytes; the limit is ${MAX_BODY_BYTES}.`,
    );
  }
  // UTF-16 without a byte-order mark can pass for UTF-8, but JSON in it has a zero byte at one end.
  if (!isUtf8(bytes) || bytes.subarray(0, 2).includes(0)) {
    throw new ApiError(400, 'body_not_utf8', 'The body is not UTF-8. Save or encode it as UTF-8.');
  }
  const text = new TextDecoder().decode(bytes); // It drops a byte-order mark.
  if (text.trim() === '') throw new ApiError(400, 'invalid_json', 'The body is empty. Send a JSON object.');
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    throw new ApiError(400, 'invalid_json', `The body is not valid JSON: ${(error as Error).message}`);
  }
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw new ApiError(400, 'invalid_json', 'The body must be a JSON object.');
  }
  return value as Record<string, unknown>;
}
