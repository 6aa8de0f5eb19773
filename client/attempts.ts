// Sending one request again and again: which answers are retried, how often, and after what pause.
import { IdempotentFetchError } from './error.ts';
import { withIdleTimeout } from './idle-timeout.ts';
import { type Settings, UNSAFE } from './options.ts';

export type Signal = AbortSignal | null | undefined;

export class Attempts {
  readonly key: string | undefined;

  readonly #request: Request;
  readonly #body: Blob | undefined;
  readonly #settings: Settings;
  readonly #maxAttempts: number;
  #made = 0;

  constructor(request: Request, body: Blob | undefined, settings: Settings) {
    this.key = request.headers.get(settings.header) ?? undefined;
    this.#request = request;
    this.#body = body;
    this.#settings = settings;
    // `methods` may leave out POST or PATCH, and without a key each retry of one would be a duplicate.
    this.#maxAttempts = this.key === undefined && UNSAFE.includes(request.method) ? 1 : settings.maxAttempts;
  }

  get areUsedUp(): boolean {
    return this.#made >= this.#maxAttempts;
  }

  /** Gives the first final response, or that of the last attempt. Another call goes on with the attempts left. */
  async send(signal: Signal): Promise<Response> {
    const { attemptTimeoutMs, idleTimeoutMs, maxDelayMs } = this.#settings;
    const { referrer, referrerPolicy } = this.#request;
    for (let askedMs = 0; ; ) {
      if (this.#made > 0) await pause(Math.max(this.#backoffMs(), askedMs), signal);
      signal?.throwIfAborted();
      this.#made++;
      askedMs = 0;
      const timeout = new AbortController();
      const timer = setTimeout(
        () => timeout.abort(new DOMException('The attempt timed out.', 'TimeoutError')),
        attemptTimeoutMs,
      );
      try {
        const either = signal ? AbortSignal.any([signal, timeout.signal]) : timeout.signal;
        const response = await fetch(this.#request, {
          body: this.#body,
          referrer,
          referrerPolicy,
          signal: either,
        });
        const waitMs = retryAfterMs(response);
        if (!shouldRetry(response) || this.areUsedUp || waitMs > maxDelayMs) {
          if (isEventStream(response)) return withIdleTimeout(response, idleTimeoutMs);
          // A write whose response breaks off halfway is as lost as one with none, so it is read here.
          if (this.key !== undefined) await response.clone().arrayBuffer();
          return response;
        }
        askedMs = waitMs;
        await response.body?.cancel();
      } catch (error) {
        signal?.throwIfAborted();
        if (this.areUsedUp) throw this.failure(error);
      } finally {
        clearTimeout(timer);
      }
    }
  }

  failure(cause: unknown, fault?: string): IdempotentFetchError {
    return new IdempotentFetchError(this.key, this.#made, cause, fault);
  }

  #backoffMs(): number {
    const { baseDelayMs, maxDelayMs } = this.#settings;
    return Math.min(maxDelayMs, baseDelayMs * 2 ** Math.min(this.#made - 1, 31)) * (0.5 + Math.random() / 2);
  }
}

export function isEventStream({ headers }: Response): boolean {
  return /^text\/event-stream/i.test(headers.get('Content-Type') ?? '');
}

function shouldRetry({ status, headers }: Response): boolean {
  const advice = headers.get('X-Should-Retry')?.toLowerCase();
  if (advice === 'true' || advice === 'false') return advice === 'true';
  // Some servers say "still running" with a 409, and tell it from a reused key by this header.
  if (status === 409) return headers.has('Retry-After');
  return status === 408 || status === 429 || status >= 500;
}

/** The header holds seconds or a date. */
function retryAfterMs(response: Response): number {
  const value = response.headers.get('Retry-After') ?? '';
  return (/^\d+(\.\d+)?$/.test(value) ? Number(value) * 1000 : Date.parse(value) - Date.now()) || 0;
}

async function pause(ms: number, signal: Signal): Promise<void> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  const elapsed = new Promise((resolve) => {
    timer = setTimeout(resolve, ms);
  });
  await unlessAborted(elapsed, signal).finally(() => clearTimeout(timer));
}

export function unlessAborted<T>(promise: Promise<T>, signal: Signal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort, { once: true });
    promise.then(resolve, reject).finally(() => signal?.removeEventListener('abort', abort));
  });
}
