// A request that has its key, from the start of its route to the settling of that key.
//
//   how the route ended                                the key
//   its response is whole, or its stream has ended     is settled by the status, and `shouldStore`
//   it gave no response, or its body broke             is given up, as after a throw
//   the app has timed it out                           keeps its claim, since the route may still be running
//   it ended a stream after its caller had left        is recorded if the stream is whole, and else keeps its claim
import type { LambdaContext } from '../../handler/context.ts';
import { callChain, childContext } from '../../handler/run/enclosing.ts';
import type { Result } from '../../handler/run/result.ts';
import { log } from '../../protocol/log.ts';
import { isPermanent } from '../../protocol/outcome.ts';
import { withBody } from '../body-copy.ts';
import type { Admitted } from '../gate.ts';
import { warnIfInStep } from '../warnings.ts';
import { type Answer, answerOf, type Head, type HeaderList, isCompressed, storedHeadOf } from './headers.ts';
import type { AppPolicy, Delivery } from './policy.ts';

/** Whoever gives one of these has stopped waiting for the route, and has not stopped the route. */
export const isTimeoutStatus = (status: unknown): boolean => status === 408 || status === 504;

/** Each method that settles the key gives the answer to send in place of the route's, if there is one. */
export class Exchange {
  /** For the helpers. */
  readonly context: LambdaContext;
  /** The response's headers when the middleware was reached. */
  readonly outerHeaders: HeaderList;
  readonly #admitted: Admitted;
  readonly #policy: AppPolicy;
  #timeoutSign: (() => boolean) | undefined;
  #hasTimedOut = false;

  constructor(admitted: Admitted, policy: AppPolicy, outerHeaders: HeaderList) {
    this.context = childContext(admitted.run.context, admitted.run);
    this.outerHeaders = outerHeaders;
    this.#admitted = admitted;
    this.#policy = policy;
  }

  /** Not the run's own `hasFired`, which a failure in Lambda's last second sets too, with no answer on its way. */
  get hasTimedOut(): boolean {
    this.#hasTimedOut ||= this.#timeoutSign?.() ?? false;
    return this.#hasTimedOut;
  }

  get hasRunningStep(): boolean {
    return this.#admitted.run.steps.isAnyRunning;
  }

  /** A step was refused, and that refusal will be the answer whatever the route says. */
  get isRefused(): boolean {
    const { refusal } = this.#admitted.run.steps;
    return refusal !== undefined && !isPermanent(refusal);
  }

  /** `hasTimedOut` is the framework's sign that the app has stopped waiting for the route. */
  runRoute<T>(route: () => T, hasTimedOut: () => boolean): T {
    const { run } = this.#admitted;
    this.#timeoutSign = hasTimedOut;
    run.timeout.watch(() => this.hasTimedOut);
    return callChain.run(run, route);
  }

  noteStreamedBytes(): void {
    warnIfInStep(this.#admitted.run);
  }

  warnOfBrokenSend(error: unknown): void {
    log('error', 'The response could not be sent', this.#admitted.run.logFields, error);
  }

  /** `bytes` is absent for a body that is too long to store, or that the middleware has not seen. */
  finish(head: Head, bytes: Buffer | undefined, delivery: Delivery): Promise<Answer | undefined> {
    const response = withBody(storedHeadOf(head, this.outerHeaders), bytes);
    if (isCompressed(response))
      this.#warn(
        'The response reached idempotency() compressed, so every retry gets that encoding, and storeAs and shouldStore cannot read it. Put the compression middleware before idempotency()',
      );
    this.#policy.noteDelivery(delivery);
    return this.#close({ value: response });
  }

  fail(error: unknown): Promise<Answer | undefined> {
    return this.#close({ error });
  }

  /** Nothing is stored, and the claim stays. */
  leaveRunning(): Promise<Answer | undefined> {
    this.#admitted.run.timeout.watch(() => true);
    return this.fail(new Error('The route may still be running'));
  }

  async #close(result: Result): Promise<Answer | undefined> {
    const { hold, remainingMs } = this.#admitted.run;
    if (hold && hold.claim.leaseEndsAtMs <= Date.now() && remainingMs() === Infinity)
      this.#warn('The route outlived its lease, so a retry may have run beside it. Raise "leaseSeconds"');
    const reply = await this.#admitted.close(result);
    return reply && answerOf(reply, this.outerHeaders);
  }

  #warn(message: string): void {
    const { engine, logFields } = this.#admitted.run;
    if (engine.isFirstWarning(message)) log('warn', message, logFields);
  }
}
