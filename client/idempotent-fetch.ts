import { Attempts, isEventStream, unlessAborted } from './attempts.ts';
import { type IdempotentFetchOptions, settingsOf } from './options.ts';
import { resumable } from './resume-stream.ts';

export { IdempotentFetchError } from './error.ts';
export type { IdempotentFetchOptions } from './options.ts';

/**
 * `fetch` with safe retries. A POST or PATCH gets one key for all of its attempts. Network errors, attempts
 * that time out, 408, 429, 5xx and a 409 with `Retry-After` are retried; every other response is returned at
 * once. `X-Should-Retry` overrules the status.
 *
 * @example
 * const response = await idempotentFetch('https://api.example.com/refunds', { method: 'POST', body: '{"cents":500}' });
 */
export async function idempotentFetch(
  input: string | URL | Request,
  init?: RequestInit,
  options?: IdempotentFetchOptions,
): Promise<Response> {
  const settings = settingsOf(options);
  const { header, methods } = settings;
  // A bad URL or header throws here, as from fetch, and is not taken for a network error. fetch would leave
  // "patch" in lower case, and takes a stream only with `duplex`.
  const method = (init?.method ?? (input as Request).method ?? 'GET').toUpperCase();
  const request = new Request(input, { duplex: 'half', ...init, method } as RequestInit);
  // Headers turn a missing value into text, which would be one key for every operation.
  if (/^(undefined|null)$/.test(request.headers.get(header) ?? '')) request.headers.delete(header);
  if (methods.some((name) => name.toUpperCase() === method) && !request.headers.has(header)) {
    request.headers.set(header, newKey());
    if (!request.headers.has(header))
      throw new TypeError(`This request's mode does not allow the ${header} header.`);
  }
  // The caller's own signal: the copy in `request` stops following it once `request` is collected.
  const signal = init?.signal === undefined ? (input as Partial<Request>).signal : init.signal;
  // Read once: a stream cannot be read twice, and FormData gets a new boundary each time that it is sent.
  const hasBody = method !== 'GET' && method !== 'HEAD';
  const body = hasBody ? new Blob([await unlessAborted(request.arrayBuffer(), signal)]) : undefined;

  const attempts = new Attempts(request, body, settings);
  const response = await attempts.send(signal);
  const resumes = settings.resumeStream && attempts.key !== undefined && isEventStream(response);
  return resumes ? resumable(response, attempts, signal) : response;
}

/** Not crypto.randomUUID, which browsers offer only on secure pages. */
function newKey(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  // Processes that were restored from one snapshot can share their random state, so both clocks are mixed in.
  const time = new Uint8Array(Float64Array.of(Date.now(), performance.now()).buffer);
  const mixed = bytes.map((byte, index) => byte ^ (time[index] as number));
  return Array.from(mixed, (byte) => byte.toString(16).padStart(2, '0')).join('');
}
