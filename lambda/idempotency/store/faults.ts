// What a failed DynamoDB call means. All that the SDK would retry is retried, because the default client
// leaves that to us. Errors are matched by name: the user's client may come from another copy of the SDK.

export interface SdkError extends Error {
  code?: unknown;
  $retryable?: unknown;
  $metadata?: {
    httpStatusCode?: number;
    attempts?: number;
    clockSkewCorrected?: boolean;
    credentialsInvalidated?: boolean;
  };
  CancellationReasons?: { Code?: string }[];
}

/** DynamoDB, or something in front of it, turned the call away for now. */
const BUSY =
  /Throttl|LimitExceeded|ThroughputExceeded|TooManyRequests|SlowDown|PriorRequestNotComplete|TransactionConflict/;

/** The call ended with no verdict. */
const UNDECIDED = /^(AbortError|InternalServerError|TimeoutError|RequestTimeout|TransactionInProgress)/;

/** A socket's or a resolver's error code. Node's own `ERR_` codes are mistakes in the call. */
const NETWORK_CODE = /^(E[A-Z]+|EAI_AGAIN|ERR_HTTP2_STREAM_ERROR)$/;

/** The same call would fail in the same way. */
const PERMANENT = new Set([
  'AccessDeniedException',
  'ConditionalCheckFailedException',
  'IdempotentParameterMismatchException',
  'ItemCollectionSizeLimitExceededException',
  'ResourceNotFoundException',
  'SerializationException',
  'TransactionCanceledException',
  'ValidationException',
]);

/** Whether one action of a cancelled transaction was throttled, or met another transaction. */
export function isBusyReason(reason: { Code?: string } | undefined): boolean {
  return /ThroughputExceeded|Throttl|TransactionConflict/.test(reason?.Code ?? '');
}

function isUndecided(error: SdkError): boolean {
  if (UNDECIDED.test(error.name)) return true;
  // The SDK adds $metadata once it has tried to send. Without it, only a network error counts: the rest
  // (no credentials, a value that cannot be marshalled) never left this process.
  if (!error.$metadata) return NETWORK_CODE.test(String(error.code));
  const status = error.$metadata.httpStatusCode ?? 0;
  return status < 400 || status >= 500;
}

function isTransient(error: SdkError): boolean {
  const { name, message, $metadata } = error;
  return (
    (BUSY.test(name) && !PERMANENT.has(name)) ||
    error.$retryable !== undefined ||
    $metadata?.httpStatusCode === 429 ||
    // The SDK marks any error so when the two clocks are minutes apart, but a failed condition is a verdict.
    Boolean($metadata?.clockSkewCorrected && name !== 'ConditionalCheckFailedException') ||
    Boolean($metadata?.credentialsInvalidated) ||
    // An instance that was frozen between signing and sending gets this.
    (name === 'InvalidSignatureException' && String(message).includes('Signature expired')) ||
    isUndecided(error)
  );
}

/** Asks about the error and what caused it, ten deep as the SDK does. */
export function inCauseChain(error: unknown, test: (error: SdkError) => boolean, depth = 0): boolean {
  if (typeof error !== 'object' || error === null || depth > 10) return false;
  return test(error as SdkError) || inCauseChain((error as SdkError).cause, test, depth + 1);
}

/** The rule before the handler has run, when giving up costs only a 503. */
export function isWorthRetrying(error: SdkError): boolean {
  const objections = error.CancellationReasons?.filter((reason) => reason.Code !== 'None');
  return objections ? objections.every(isBusyReason) : inCauseChain(error, isTransient);
}

/** The rule after it has run, when giving up can cost a second run. */
export function mayYetWork(error: SdkError): boolean {
  return isWorthRetrying(error) || !(PERMANENT.has(error.name) || error.$metadata?.httpStatusCode === 413);
}

/** When the SDK has repeated a call by itself, its last error says nothing about the earlier copies. */
export function mayHaveApplied(error: SdkError): boolean {
  return inCauseChain(error, isUndecided) || (error.$metadata?.attempts ?? 1) > 1;
}
