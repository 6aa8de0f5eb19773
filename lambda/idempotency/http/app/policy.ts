// What is stored of an app's response, where that differs from a stream's.
import type { Result, Verdict } from '../../handler/run/result.ts';
import type { Run } from '../../handler/run/run.ts';
import type { Payload } from '../../protocol/attempt.ts';
import type { Settings } from '../options.ts';
import { type GatewayResponse, isStoredByDefault, isUnsure, withoutHeader } from '../response.ts';
import { StreamPolicy } from '../stream-policy.ts';
import { isCompressed, isEventStream } from './headers.ts';

/** An `error` event, or the part with which the AI SDK reports an error or an abort. */
const ERROR_EVENT = /(?:^|[\r\n])(?:event: ?error *(?:[\r\n]|$)|data: ?\{"type":"(?:error|abort)")/;

/** An event stream has sent its 200 before it knows, so it can only report a failure in its body. */
export function isStoredInApp(response: GatewayResponse): boolean {
  return isStoredByDefault(response) && !(isEventStream(response) && ERROR_EVENT.test(response.body ?? ''));
}

/**
 * How a body came to its end. The last two are for a stream whose route could see that the caller had left, and so
 * may have cut it short. It is `proven` if it matches its `Content-Length`.
 */
export type Delivery = 'whole' | 'streamed' | 'left, proven' | 'left, unproven';

export class AppPolicy extends StreamPolicy {
  override readonly isApp = true;
  /** The event behind the request, where an adapter shows it. */
  readonly #event: unknown;
  #delivery: Delivery = 'whole';

  constructor(settings: Settings, source: unknown, event: unknown) {
    super(settings, source);
    this.#event = event;
  }

  /** Requests overlap in a server, and none may take on another's timeout. Only a test's seam is passed down. */
  override get caller(): Run | undefined {
    return this.outer?.seam ? super.caller : undefined;
  }

  noteDelivery(delivery: Delivery): void {
    this.#delivery = delivery;
  }

  override async judge(result: Result, run: Run): Promise<Verdict> {
    if (!this.#delivery.startsWith('left')) return super.judge(result, run);
    const canBeJudged =
      this.settings.given.includes('shouldStore') && Object(result).value?.body !== undefined;
    const mayBeWhole = this.#delivery === 'left, proven' || canBeJudged;
    // A route may end its stream when the caller leaves, and go on with its work.
    return mayBeWhole && (await super.judge(result, run)) === 'store' ? 'store' : 'still running';
  }

  protected override isUnsure(response: GatewayResponse): boolean {
    return this.#delivery === 'whole' && !isEventStream(response)
      ? isUnsure(response)
      : super.isUnsure(response);
  }

  override serialise(result: Result): Payload {
    if (this.settings.storeAs && isCompressed(Object(result).value))
      throw new Error('It is compressed, so storeAs cannot edit it');
    return super.serialise(result);
  }

  /** After a rollback `wrap` replays the record as it is, so its headers must be where that front end reads them. */
  override async toStored(payload: Payload): Promise<Payload> {
    const stored = await super.toStored(payload);
    const { multiValueHeaders: isMultiValue, requestContext } = Object(this.#event);
    if (!isMultiValue || !(requestContext?.elb || this.settings.replayCookies)) return stored;
    const { headers, cookies, ...rest }: GatewayResponse = JSON.parse(stored.json);
    const lists = Object.entries(headers ?? {}).map(([name, value]) => [name, [value]]);
    const multiValueHeaders = {
      ...Object.fromEntries(lists),
      'set-cookie': cookies,
      ...rest.multiValueHeaders,
    };
    return { ...stored, json: JSON.stringify({ ...rest, multiValueHeaders }) };
  }

  /** A framework makes its `ETag` from the body. */
  protected override withEditedBody(response: GatewayResponse): GatewayResponse {
    return withoutHeader(super.withEditedBody(response), 'etag');
  }
}
