// One HTTP request's result policy: whether its handler's response is stored, and in what form.
import { callChain } from '../handler/enclosing.ts';
import type { Result, Verdict } from '../handler/result.ts';
import type { ResultPolicy, Run } from '../handler/run.ts';
import type { Payload } from '../protocol/attempt.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { log } from '../protocol/log.ts';
import type { Settings } from './options.ts';
import { isUnsure, serialise, statusOf } from './response.ts';

export type HttpRun = Run<ResponsePolicy>;
type StoreAs = NonNullable<Settings['storeAs']>;

export class ResponsePolicy implements ResultPolicy {
  readonly settings: Settings;
  readonly event: unknown;
  /** The keyed request whose handler this one was called from, if any. */
  readonly outer = callChain.getStore() as HttpRun | undefined;
  /** The `storeAs` of each route inside the handler, and last this one's own. */
  #storeAs: readonly StoreAs[];

  constructor(settings: Settings, event: unknown) {
    this.settings = settings;
    this.event = event;
    this.#storeAs = settings.storeAs ? [settings.storeAs] : [];
  }

  /** For a router, which may store its route's response. */
  addRouteStoreAs(storeAs: StoreAs): void {
    if (!this.#storeAs.includes(storeAs)) this.#storeAs = [storeAs, ...this.#storeAs];
  }

  /** For a route that writes the record in its router's place. */
  useStoreAsOf(router: ResponsePolicy): void {
    this.#storeAs = router.#storeAs;
  }

  async judge(result: Result, run: Run): Promise<Verdict> {
    if (run.identity.key === undefined) return 'not done';
    // After Middy has aborted its calls, a handler's error response may hide an effect. A success is still true.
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

  serialise(result: Result): Payload {
    return { json: serialise('value' in result ? result.value : undefined, this.settings.replayCookies) };
  }

  async toStored({ json }: Payload): Promise<Payload> {
    for (const edit of this.#storeAs) {
      const stored = await edit(JSON.parse(json));
      if (stored === undefined || stored === null) throw new Error('storeAs returned nothing');
      json = serialise(stored, this.settings.replayCookies);
    }
    return { json };
  }
}
