// The likely cause of an answer that `check` did not expect.
import type { Reply } from './send.ts';

const NO_ORG = 'no org. Give the authorizer an orgId or org_id, or set the "org" option.';
const NO_TABLE =
  "no table, or no permission to use it. Check IDEMPOTENCY_TABLE_NAME and the function's role; its log has the cause.";
const NO_ROUTE = 'no route has this URL and method. Check the stage, the path and -X.';

const BY_CODE = new Map([
  ['idempotency_org_missing', NO_ORG],
  ['idempotency_store_unavailable', NO_TABLE],
  [
    'idempotency_key_required',
    'the header is not forwarded to the function, or it reads another one (see --key-header).',
  ],
  ['idempotency_key_invalid', 'the header is changed on its way, or the "key" option rejects this request.'],
  [
    'idempotency_key_reused',
    'the request is changed on its way, or the "fingerprint" option gives another value each time.',
  ],
  [
    'idempotency_request_in_progress',
    "the first request died, or its record was not written. See the function's log.",
  ],
  ['idempotency_response_unavailable', "the response could not be stored. See the function's log."],
  ['idempotency_outcome_unknown', "the handler failed under atMostOnce. See the function's log."],
]);

/** Gives `undefined` for an answer that can be the handler's own, stored one. A 4xx can. */
export function faultOf(reply: Reply): string | undefined {
  const cause = BY_CODE.get(reply.code ?? '');
  if (cause) return `${reply.status} ${reply.code}. Likely cause: ${cause}`;
  const guess = reply.replayed ? undefined : guessFromStatus(reply);
  return guess && `${reply.status}. Likely cause: ${guess}`;
}

/** `formatRefusal` may leave the code out, but every refusal has X-Should-Retry. */
function guessFromStatus({ status, headers, unknownRoute }: Reply): string | undefined {
  const refused = headers['x-should-retry'] !== undefined;
  if (refused && status === 403) return NO_ORG;
  if (refused && status === 503) return NO_TABLE;
  if (unknownRoute) return `${NO_ROUTE} A route that uses IAM answers an unsigned request in the same way.`;
  if (status === 401 || status === 403)
    return 'the credentials were not accepted (pass them with -H), or no org.';
  if (status === 307 || status === 308) return 'the URL redirects. Give the final one.';
  if (status === 504) {
    return "a timeout: the gateway stopped waiting for the function, which may still finish the write. See the function's log.";
  }
  if (status >= 500) {
    return "the function failed, as it does with no table in IDEMPOTENCY_TABLE_NAME. See the function's log.";
  }
  if ([408, 421, 423, 425, 429].includes(status) || (status >= 400 && headers['retry-after'])) {
    return 'the API is busy or throttled, and such an answer is not stored. Try again later.';
  }
  return undefined;
}

/** For a 4xx that `faultOf` does not explain. */
export function whyTurnedDown({ status }: Reply): string {
  return status === 404 || status === 405
    ? `${NO_ROUTE} Or the handler did not find what the request names.`
    : 'the API does not accept this request. Give it a valid one with -d and -H; JSON needs -H "Content-Type: application/json".';
}

/** From outside these look the same: a request that has lost its key passes straight through the middleware. */
export function whyNotReplayed({ status }: Reply, keyHeader: string): string {
  const unprotected = `the handler is not wrapped, or the ${keyHeader} header is not forwarded to it by a proxy or CDN.`;
  return status >= 300 && status < 400 ? `the URL redirects, or ${unprotected}` : unprotected;
}
