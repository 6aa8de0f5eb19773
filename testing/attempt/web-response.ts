// A web `Response`, as an app gives to `invoke`. Its body can be read only once, and may still be in the making.
import { isUtf8 } from 'node:buffer';
import type { GatewayResponse } from '../../lambda/idempotency/http/response.ts';

/** Not `instanceof`: Jest has its own globals, and `@hono/node-server` replaces the class. */
export function isResponse(value: unknown): value is Response {
  const { status, headers, arrayBuffer } = Object(value);
  return (
    typeof status === 'number' && typeof headers?.get === 'function' && typeof arrayBuffer === 'function'
  );
}

/** Gives it in a gateway's shape, and a way to make it anew. It rejects if the body breaks. */
export async function readResponse(
  response: Response,
): Promise<{ value: GatewayResponse; copy: () => Response }> {
  const { status, statusText } = response;
  const headers = [...response.headers];
  const bytes = Buffer.from(await response.arrayBuffer());
  const isBase64Encoded = !isUtf8(bytes);
  const body = bytes.toString(isBase64Encoded ? 'base64' : 'utf8');
  return {
    value: { statusCode: status, headers: Object.fromEntries(headers), body, isBase64Encoded },
    // A 204 may not be given even an empty body.
    copy: () => new Response(bytes.length > 0 ? bytes : null, { status, statusText, headers }),
  };
}
