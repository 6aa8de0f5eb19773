// What a failed DynamoDB call means. Errors are matched by name, because the user's client may come from
// another copy of the SDK.

export interface SdkError extends Error {
  code?: unknown;
  $metadata?: { httpStatusCode?: number; attempts?: number; clockSkewCorrected?: boolean };
  CancellationReasons?: { Code?: string }[];
}

/** DynamoDB turned the call away for now. */
const BUSY = new Set([
  'ProvisionedThroughputExceededException',
  'RequestLimitExceeded',
  'ThrottlingException',
  'TransactionConflictException',
]);

/** The same, as the reason for one action of a cancelled transaction. */
const BUSY_REASONS = new Set(['ProvisionedThroughputExceeded', 'ThrottlingError', 'TransactionConflict']);

/** The call ended with no verdict. */
const UNDECIDED = new Set([
  'AbortError',
  'InternalServerError',
  'TimeoutError',
  'TransactionInProgressException',
]);

export function isBusyReason(reason: { Code?: string } | undefined): boolean {
  return BUSY_REASONS.has(reason?.Code ?? '');
}

function isUndecided(error: SdkError): boolean {
  if (UNDECIDED.has(error.name)) return true;
  // The SDK adds $metadata once it has tried to send. Without it, only a socket's error code counts:
  // the rest (no credentials, a value that cannot be marshalled) never left this process.
  if (!error.$metadata) return typeof error.code === 'string' && /^E[A-Z]+$/.test(error.code);
  const status = error.$metadata.httpStatusCode ?? 0;
  return status < 400 || status >= 500;
}

export function isWorthRetrying(error: SdkError): boolean {
  if (error.CancellationReasons) {
    const objections = error.CancellationReasons.filter((reason) => reason.Code !== 'None');
    return objections.every(isBusyReason);
  }
  return (
    BUSY.has(error.name) ||
    error.$metadata?.httpStatusCode === 429 ||
    error.$metadata?.clockSkewCorrected === true ||
    isUndecided(error)
  );
}

/** When the SDK has repeated a call by itself, its last error says nothing about the earlier copies. */
export function mayHaveApplied(error: SdkError): boolean {
  return isUndecided(error) || (error.$metadata?.attempts ?? 1) > 1;
}
