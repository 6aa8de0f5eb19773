/**
 * The options of `idempotentFetch`.
 *
 * @example
 * const options: IdempotentFetchOptions = { maxAttempts: 3, methods: ['POST', 'DELETE'] };
 */
export interface IdempotentFetchOptions {
  /** How many times the request is sent at most. Default: 5. */
  maxAttempts?: number | undefined;
  /** Default: 35000, a little longer than API Gateway waits for a function. */
  attemptTimeoutMs?: number | undefined;
  /** The pause after the first attempt is between half of this and all of it, and then doubles. Default: 500. */
  baseDelayMs?: number | undefined;
  /** The longest pause. A response whose `Retry-After` asks for more is returned. Default: 60000. */
  maxDelayMs?: number | undefined;
  /** Default: `Idempotency-Key`. */
  header?: string | undefined;
  /** The methods that get a key. Default: POST and PATCH. Either is sent only once if it has no key. */
  methods?: readonly string[] | undefined;
}

/**
 * The last attempt got no response. The operation may have run: send `key` again to find out.
 *
 * @example
 * try {
 *   await idempotentFetch(url, { method: 'POST', body });
 * } catch (error) {
 *   if (!(error instanceof IdempotentFetchError)) throw error;
 *   await saveForLater({ url, body, key: error.key });
 * }
 */
export class IdempotentFetchError extends Error {
  override readonly name = 'IdempotentFetchError';
  /** Absent for a method that takes no key. */
  readonly key: string | undefined;

  constructor(key: string | undefined, attempts: number, cause: unknown) {
    const resume = key === undefined ? '' : ` To resume, send it again with the key ${key}.`;
    super(`The request got no response on attempt ${attempts}, the last.${resume}`, { cause });
    this.key = key;
  }
}

type Settings = { [N in keyof IdempotentFetchOptions]-?: NonNullable<IdempotentFetchOptions[N]> };

/** The methods that HTTP does not make safe to repeat. */
const UNSAFE = ['POST', 'PATCH'];

const DEFAULTS: Settings = {
  maxAttempts: 5,
  attemptTimeoutMs: 35_000,
  baseDelayMs: 500,
  maxDelayMs: 60_000,
  header: 'Idempotency-Key',
  methods: UNSAFE,
};

/** A timer set for longer than this fires at once. */
const MAX_TIMER_MS = 2 ** 31 - 1;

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
  const { attemptTimeoutMs, baseDelayMs, maxDelayMs, header, methods } = settings;
  // A bad URL or header throws here, as from fetch, and is not taken for a network error. fetch would leave
  // "patch" in lower case, and takes a stream only with `duplex`.
  const method = (init?.method ?? (input as Request).method ?? 'GET').toUpperCase();
  const request = new Request(input, { duplex: 'half', ...init, method } as RequestInit);
  if (methods.some((name) => name.toUpperCase() === method) && !request.headers.has(header)) {
    request.headers.set(header, newKey());
    if (!request.headers.has(header))
      throw new TypeError(`This request's mode does not allow the ${header} header.`);
  }
  const key = request.headers.get(header) ?? undefined;
  // `methods` may leave out POST or PATCH, and without a key each retry of one would be a duplicate.
  const maxAttempts = key === undefined && UNSAFE.includes(method) ? 1 : settings.maxAttempts;
  // The caller's own signal: the copy in `request` stops following it once `request` is collected.
  const signal = init?.signal === undefined ? (input as Partial<Request>).signal : init.signal;
  // Read once: a stream cannot be read twice, and FormData gets a new boundary each time that it is sent.
  const hasBody = method !== 'GET' && method !== 'HEAD';
  const body = hasBody ? new Blob([await unlessAborted(request.arrayBuffer(), signal)]) : undefined;

  for (let attempt = 1; ; attempt++) {
    signal?.throwIfAborted();
    let pauseMs =
      Math.min(maxDelayMs, baseDelayMs * 2 ** Math.min(attempt - 1, 31)) * (0.5 + Math.random() / 2);
    const timeout = new AbortController();
    const timer = setTimeout(
      () => timeout.abort(new DOMException('The attempt timed out.', 'TimeoutError')),
      attemptTimeoutMs,
    );
    try {
      const { referrer, referrerPolicy } = request;
      const either = signal ? AbortSignal.any([signal, timeout.signal]) : timeout.signal;
      const response = await fetch(request, { body, referrer, referrerPolicy, signal: either });
      const askedMs = retryAfterMs(response);
      if (!shouldRetry(response) || attempt === maxAttempts || askedMs > maxDelayMs) {
        // A write whose response breaks off halfway is as lost as one with none, so it is read here.
        const isEndless = response.headers.get('Content-Type')?.startsWith('text/event-stream');
        if (key !== undefined && !isEndless) await response.clone().arrayBuffer();
        return response;
      }
      pauseMs = Math.max(pauseMs, askedMs);
      await response.body?.cancel();
    } catch (error) {
      signal?.throwIfAborted();
      if (attempt === maxAttempts) throw new IdempotentFetchError(key, attempt, error);
    } finally {
      clearTimeout(timer);
    }
    await pause(pauseMs, signal);
  }
}

function shouldRetry({ status, headers }: Response): boolean {
  const advice = headers.get('X-Should-Retry')?.toLowerCase();
  if (advice === 'true' || advice === 'false') return advice === 'true';
  // Some servers say "still running" with a 409, and tell it from a reused key by this header.
  if (status === 409) return headers.has('Retry-After');
  return status === 408 || status === 429 || status >= 500;
}

function settingsOf(options: IdempotentFetchOptions = {}): Settings {
  const settings = { ...DEFAULTS };
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(DEFAULTS, name)) throw new TypeError(`idempotentFetch has no option "${name}".`);
    if (value === undefined) continue;
    const least = name.endsWith('DelayMs') ? 0 : 1;
    if (name === 'header') {
      if (typeof value !== 'string' || value === '') throw new TypeError('The "header" option takes a name.');
    } else if (name === 'methods') {
      if (!Array.isArray(value) || value.length === 0 || !value.every(isMethod))
        throw new TypeError(`The "methods" option takes a non-empty array, such as ['POST', 'DELETE'].`);
    } else if (!Number.isInteger(value) || value < least || value > MAX_TIMER_MS) {
      throw new TypeError(`The "${name}" option takes a whole number from ${least} to ${MAX_TIMER_MS}.`);
    }
    Object.assign(settings, { [name]: value });
  }
  return settings;
}

const isMethod = (value: unknown): boolean => typeof value === 'string' && /^[\w-]+$/.test(value);

/** Not crypto.randomUUID, which browsers offer only on secure pages. */
function newKey(): string {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** The header holds seconds or a date. */
function retryAfterMs(response: Response): number {
  const value = response.headers.get('Retry-After') ?? '';
  return (/^\d+(\.\d+)?$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()) || 0;
}

async function pause(ms: number, signal: AbortSignal | null | undefined): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const elapsed = new Promise((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  await unlessAborted(elapsed, signal).finally(() => clearTimeout(timer));
}

function unlessAborted<T>(promise: Promise<T>, signal: AbortSignal | null | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort, { once: true });
    promise.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
  });
}
