// Every way in which the middleware says no. Callers retry 429 and 5xx and take any other 4xx as final,
// so each state that can pass has a status that they retry.
import { type LogFields, log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { type GatewayResponse, hasStatus, withHeader, withOneHeaderMap } from './response.ts';

/**
 * An answer that the package gives in place of the handler's, as `formatRefusal` gets it.
 *
 * @example
 * const formatRefusal = ({ statusCode, message }: Refusal) => ({ statusCode, body: message });
 */
export interface Refusal {
  statusCode: number;
  code: RefusalCode;
  message: string;
  requestId: string;
  /** The request's key, if it had a valid one. The caller chose it, so treat it as text. */
  key?: string;
}

interface Row {
  statusCode: number;
  /** `{header}` stands for the name of the key's header, and `{max}` for the longest key. */
  message: string;
  retryAfterSeconds?: number;
}

const REFUSALS: Record<RefusalCode, Row> = {
  idempotency_key_invalid: {
    statusCode: 400,
    message:
      'The {header} header must be 1 to {max} printable ASCII characters. Send a valid key, such as a UUID.',
  },
  idempotency_key_required: {
    statusCode: 400,
    message:
      'This request needs the {header} header. Send a unique key, such as a UUID, and repeat it on retries.',
  },
  idempotency_org_missing: {
    statusCode: 403,
    message: 'The {header} header needs a caller that belongs to an org. Use credentials that identify one.',
  },
  idempotency_key_reused: {
    statusCode: 409,
    message:
      'This {header} was used with another method, path or body. Repeat that request exactly, or use a new key.',
  },
  idempotency_response_unavailable: {
    statusCode: 410,
    message:
      'This request already ran, but its response was not kept. Look up the result; a new key would run it again.',
  },
  idempotency_outcome_unknown: {
    statusCode: 410,
    message:
      'An earlier attempt at this request may have taken effect, so it will not run again. Look up the result before you use a new key.',
  },
  idempotency_request_in_progress: {
    statusCode: 429,
    message:
      'A request with this {header} has not finished yet. Retry with the same key to get its response.',
    retryAfterSeconds: 1,
  },
  idempotency_store_unavailable: {
    statusCode: 503,
    message: 'The state of this request could not be checked. Retry with the same {header}.',
    retryAfterSeconds: 1,
  },
};

export function formatAsJson({ statusCode, code, message, requestId }: Refusal): GatewayResponse {
  const body = JSON.stringify({ error: { code, message, request_id: requestId } });
  return { statusCode, headers: { 'Content-Type': 'application/json' }, body };
}

interface Wording {
  header: string;
  key?: unknown;
  maxKeyLength: number;
  formatRefusal(refusal: Refusal): GatewayResponse;
}

export function refusalResponse(
  code: RefusalCode,
  { requestId, key, multiValue }: { requestId: string; key: string | undefined; multiValue: boolean },
  settings: Wording,
  logFields: LogFields,
): GatewayResponse {
  const { statusCode, message, retryAfterSeconds } = REFUSALS[code];
  const refusal: Refusal = { statusCode, code, message: worded(message, settings), requestId };
  if (key !== undefined && code !== 'idempotency_key_invalid') refusal.key = key;
  let response: GatewayResponse;
  try {
    response = settings.formatRefusal(refusal);
    // Without a status, payload 2.0 would send the refusal as a 200.
    if (!hasStatus(response)) throw new TypeError('It returned no statusCode');
  } catch (error) {
    log('error', 'formatRefusal failed; the default format is used', logFields, error);
    response = formatAsJson(refusal);
  }
  response = { isBase64Encoded: false, ...withOneHeaderMap(response, multiValue) };
  if (retryAfterSeconds)
    response = withHeader(response, 'Retry-After', String(retryAfterSeconds), multiValue);
  // Generated SDKs obey this, and would otherwise retry a 409.
  return withHeader(response, 'X-Should-Retry', String(Boolean(retryAfterSeconds)), multiValue);
}

/** With a `key` function there is no header to name, so "this {header}" and its like become "the key". */
function worded(message: string, { header, key, maxKeyLength }: Wording): string {
  const text = message.replace('{max}', String(maxKeyLength));
  if (key) return text.replace(/(t)h(?:e|is)(?: same)? \{header\}(?: header)?/i, '$1he key');
  return text.replace('{header}', () => header);
}
