// One HTTP request's result policy: whether its handler's response is stored, and in what form.
import { callChain } from '../handler/run/enclosing.ts';
import type { Result, Verdict } from '../handler/run/result.ts';
import type { KeyLoan, ResultPolicy, Run } from '../handler/run/run.ts';
import type { Payload } from '../protocol/attempt.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import type { Settings } from './options.ts';
import type { HttpRequest } from './request.ts';
import { type GatewayResponse, hasStatus, isUnsure, serialise, statusOf, withoutHeader } from './response.ts';

export type HttpRun = Run<ResponsePolicy>;
export type StoreAs = NonNullable<Settings['storeAs']>;

/** What a router, or a route inside one, adds to its policy. */
export interface Nesting extends KeyLoan {
  /** The `storeAs` of each route inside the handler, and last this one's own. */
  readonly storeAs: readonly StoreAs[];
}

export class ResponsePolicy implements ResultPolicy {
  readonly settings: Settings;
  /** The gateway's event, or the framework's object for the request. */
  readonly source: unknown;
  /** The keyed request whose handler this one was called from, if any. */
  readonly outer = callChain.getStore() as HttpRun | undefined;
  /** Whether the guard is middleware inside an app. */
  readonly isApp: boolean = false;
  #request: HttpRequest | undefined;
  #nesting: Nesting | undefined;
  #hasRun = true;

  constructor(settings: Settings, source: unknown) {
    this.settings = settings;
    this.source = source;
  }

  /** The run whose timeout is this request's too. */
  get caller(): Run | undefined {
    return this.outer?.isOpen ? this.outer : undefined;
  }

  /** Absent unless the request has a key. */
  get request(): HttpRequest | undefined {
    return this.#request;
  }

  noteKeyed(request: HttpRequest): void {
    this.#request = request;
  }

  /** The route was never reached, so no answer says anything about the operation. */
  noteNotRun(): void {
    this.#hasRun = false;
  }

  get nesting(): Nesting | undefined {
    return this.#nesting;
  }

  /** Gives `nesting`, which the first call makes. */
  nest<T extends Nesting>(make: () => T): T {
    this.#nesting ??= make();
    return this.#nesting as T;
  }

  async judge(result: Result, run: Run): Promise<Verdict> {
    if (run.identity.key === undefined || !this.#hasRun) return 'not done';
    // After a timeout has aborted its calls, a handler's error response may hide an effect. A success is still true.
    if (run.timeout.hasFired && !('value' in result && statusOf(result.value) < 400)) return 'still running';
    const isLate = run.remainingMs() < LAST_MOMENT_MS;
    try {
      if ('value' in result && (await this.shouldStore(result.value)) !== false) return 'store';
    } catch (error) {
      log(
        'error',
        'shouldStore threw; the response is stored, so that nothing runs twice',
        run.logFields,
        error,
      );
      return 'store';
    }
    if (isLate) return 'still running';
    return 'error' in result || this.isUnsure(result.value) ? 'unsure' : 'not done';
  }

  protected shouldStore(response: unknown): boolean | Promise<boolean> {
    return this.settings.shouldStore(response);
  }

  /** For a response that is not stored: whether the operation may have taken effect. */
  protected isUnsure(response: unknown): boolean {
    return isUnsure(response);
  }

  isRejection(result: Result): boolean {
    const status = 'value' in result ? statusOf(result.value) : 0;
    return status >= 400 && status < 500;
  }

  serialise(result: Result): Payload {
    return { json: serialise('value' in result ? result.value : undefined, this.settings.replayCookies) };
  }

  toStored(payload: Payload): Payload | Promise<Payload> {
    const { storeAs } = this.settings;
    const edits = this.#nesting?.storeAs ?? (storeAs && [storeAs]);
    return edits ? this.#edited(payload, edits) : payload;
  }

  async #edited({ json }: Payload, edits: readonly StoreAs[]): Promise<Payload> {
    for (const edit of edits) {
      const copy = JSON.parse(json);
      const body = Object(copy).body;
      let stored = await edit(copy);
      if (stored === undefined || stored === null) throw new Error('storeAs returned nothing');
      if (hasStatus(stored) && stored.body !== body) stored = this.withEditedBody(stored);
      json = serialise(stored, this.settings.replayCookies);
    }
    return { json };
  }

  /** Takes off the headers that describe the body as it was before `storeAs`. */
  protected withEditedBody(response: GatewayResponse): GatewayResponse {
    return withoutHeader(response, 'content-length');
  }
}
