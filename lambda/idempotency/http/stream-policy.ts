// What is stored of a streamed response, where that differs from a buffered one.
import { setupError } from '../handler/options.ts';
import type { Result } from '../handler/run/result.ts';
import type { Payload } from '../protocol/attempt.ts';
import { ResponsePolicy } from './policy.ts';
import { type GatewayResponse, isStoredByDefault } from './response.ts';

export class StreamPolicy extends ResponsePolicy {
  /** The option looks for an end marker, so it is not asked about a body that was not kept. */
  protected override shouldStore(response: GatewayResponse): boolean | Promise<boolean> {
    return response.body === undefined ? isStoredByDefault(response) : super.shouldStore(response);
  }

  /** A 2xx that is turned down has broken off, at some point in its work. */
  protected override isUnsure(response: GatewayResponse): boolean {
    return response.statusCode < 300 || super.isUnsure(response);
  }

  override serialise(result: Result): Payload {
    if (Object(result).value.body === undefined) throw new Error('It is over 6 MB, or has a bad prelude');
    return super.serialise(result);
  }

  /** A commit stores its response, which a stream does not have until it has ended. */
  checkCommit(): void {
    throw setupError(
      `${this.isApp ? "an app's route" : 'a streaming handler'} can commit only inside a step.`,
    );
  }
}
