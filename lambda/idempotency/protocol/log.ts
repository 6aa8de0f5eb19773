/** What a log line says about its request. Nothing but the log reads these. */
export interface LogFields {
  requestId: string | undefined;
  org?: string | undefined;
  /** The name of a `once` function. */
  name?: string | undefined;
  key?: string | undefined;
  /** A step's labels, outermost first. */
  step?: readonly string[] | undefined;
  /** Only `crashTest` sets it, since its own faults would fill a test's output. */
  isQuiet?: boolean | undefined;
}

/** One line of JSON, so that a caller's key cannot forge a second line or another field. */
export function log(level: 'warn' | 'error', message: string, fields: LogFields, cause?: unknown): void {
  if (fields.isQuiet) return;
  const { requestId, org, name, key, step } = fields;
  const line = {
    source: 'middy-idempotency-key',
    message,
    requestId,
    org,
    name,
    key,
    step,
    cause: describe(cause),
  };
  // Lambda's JSON format makes fields of an object, but its text format would spread one over several lines.
  const wantsObject = process.env.AWS_LAMBDA_LOG_FORMAT?.toUpperCase() === 'JSON';
  console[level](wantsObject ? line : JSON.stringify(line));
}

export function describe(cause: unknown): string | undefined {
  if (cause === undefined || typeof cause === 'string') return cause;
  const { name, message, code } = Object(cause) as Partial<NodeJS.ErrnoException>;
  // A JSON parser quotes the text that it stopped at, which may be a body.
  if (name === 'SyntaxError') return name;
  // After its first line, a signature error quotes the signed request, session token included.
  return `${name}: ${String(message || code).split('\n', 1)[0]}`;
}
