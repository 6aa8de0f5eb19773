// Every way in which the middleware says no. Callers retry 429 and 5xx and take any other 4xx as final,
// so each state that can pass has a status that they retry.
import type { RefusalCode } from '../protocol/outcome.ts';

/** What `formatRefusal` is given. */
export interface Refusal {
  statusCode: number;
  code: RefusalCode;
  message: string;
  requestId: string;
}

interface Row {
  statusCode: number;
  /** `{header}` stands for the name of the key's header. */
  message: string;
  retryAfterSeconds?: number;
}

export const REFUSALS: Record<RefusalCode, Row> = {
  idempotency_key_invalid: {
    statusCode: 400,
    message:
      'The {header} header must be 1 to 128 printable ASCII characters. Send a valid key, such as a UUID.',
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
