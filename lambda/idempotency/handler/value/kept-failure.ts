// How the failure of a step or a `once` function is stored, and made into an error again.
import type { Payload } from '../../protocol/attempt.ts';

/** For all the fields beyond `name`, `message` and `code`, as JSON. */
const MAX_FIELDS_BYTES = 2048;
/** The first three are kept in any case. A stack belongs to one attempt, and the last cannot be assigned. */
const NOT_FIELDS = ['name', 'message', 'code', 'stack', '__proto__'];

/** Format 2, because a version before 0.3 would take it for a result of `undefined`. */
export function payloadOfFailure(thrown: unknown): Payload {
  const isObject = Object(thrown) === thrown;
  const { name, message, code } = isObject ? Object(thrown) : { message: String(thrown) };
  const failure = {
    name: typeof name === 'string' ? name : 'Error',
    message: typeof message === 'string' ? message : '',
    code: isScalar(code) ? code : undefined,
    ...(isObject && fieldsOf(Object(thrown))),
  };
  return { json: JSON.stringify({ failure }), format: 2 };
}

const isScalar = (value: unknown): boolean =>
  typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value);

/** Never a nested object: an SDK's error holds its request there, credentials included. */
function fieldsOf(error: Record<string, unknown>): Record<string, unknown> {
  const fields: { name: string; value: unknown; bytes: number }[] = [];
  for (const name of Object.keys(error).filter((each) => !NOT_FIELDS.includes(each))) {
    try {
      const value = error[name];
      if (isScalar(value))
        fields.push({ name, value, bytes: Buffer.byteLength(JSON.stringify([name, value])) - 1 });
    } catch {
      // A getter that throws costs only its own field.
    }
  }
  // Shortest first, so that a long body does not push out the codes that a handler tests.
  const kept: Record<string, unknown> = {};
  let totalBytes = 0;
  for (const { name, value, bytes } of fields.sort((a, b) => a.bytes - b.bytes)) {
    totalBytes += bytes;
    if (totalBytes <= MAX_FIELDS_BYTES) kept[name] = value;
  }
  return kept;
}

/** The error that a stored result stands for, if it is a kept failure. */
export function failureOf(stored: unknown, options: ErrorOptions | undefined): Error | undefined {
  const { failure } = Object(stored);
  if (!failure) return undefined;
  const { message, ...fields } = failure;
  return Object.assign(new Error(message, options), fields);
}
