import { isFunction, parseOptions, type Rule } from '../../lambda/idempotency/handler/options.ts';
import { isResponse } from '../attempt/web-response.ts';
import { route, services } from './scope.ts';
import { Service, type ServiceSettings } from './service.ts';

/** `NoInfer`, which TypeScript has only from 5.4. */
type Given<T> = [T][T extends unknown ? 0 : never];

interface FakeServiceOptions<TArgs extends unknown[]> {
  /**
   * Gives a call's idempotency key, if the service takes one. A known key gets its first result and has no effect.
   * With other arguments than the first time, it throws.
   */
  key?: ((...args: TArgs) => string | number | null | undefined) | undefined;
  /** What the client throws when a call has certainly done nothing. Default: an `ECONNREFUSED`. */
  errors?: readonly unknown[] | undefined;
  /**
   * What the client throws when a call may have gone through, such as a broken connection or a 504. Each is thrown
   * after the call has taken effect. Default: a `TimeoutError`.
   */
  timeouts?: readonly unknown[] | undefined;
}

const isErrorList = (value: unknown): value is unknown[] =>
  Array.isArray(value) && ![...value].some((error) => error == null || isFunction(error));

const RULES: Record<keyof FakeServiceOptions<[]>, Rule> = {
  key: ["a function of the call's arguments", isFunction],
  errors: ["a list of errors, such as [new Error('Declined')]", isErrorList],
  // `fetch` returns a 504 and does not throw it, so a handler would never see it as it does in production.
  timeouts: [
    'a list of at least one error that the real client throws, and no Response',
    (value) => isErrorList(value) && value.length > 0 && !value.some(isResponse),
  ],
};

/**
 * A stand-in for a call to another service, such as a payment API or a mailer. A call takes effect if `work`
 * returns, and `calls` has the arguments of each that did. Put the fake in `crashTest`'s `effects`, which then
 * makes each call time out, turns it away, and crashes the handler around it.
 *
 * @example
 * const chargeCard = fakeService(async (cart: Cart, options: { idempotencyKey: string }) => ({ id: randomUUID() }), {
 *   key: (_cart, options) => options.idempotencyKey,
 *   errors: [cardDeclined],
 *   timeouts: [connectionBroke],
 * });
 */
export function fakeService<TArgs extends unknown[], TResult>(
  work: (...args: TArgs) => TResult,
  options?: FakeServiceOptions<Given<TArgs>>,
): ((...args: TArgs) => Promise<Awaited<TResult>>) & { readonly calls: TArgs[] };
/**
 * A stand-in for a call to another service, with the type of the real function.
 *
 * @example
 * const sendMail = fakeService<typeof mailer.send>(async () => ({ messageId: randomUUID() }));
 */
export function fakeService<TReal extends (...args: never) => PromiseLike<unknown>>(
  work: (...args: ArgumentsOf<TReal>) => ResultOf<TReal> | PromiseLike<ResultOf<TReal>>,
  options?: FakeServiceOptions<ArgumentsOf<TReal>>,
): TReal & { readonly calls: ArgumentsOf<TReal>[] };
export function fakeService(work: (...args: unknown[]) => unknown, options?: unknown): unknown {
  if (!isFunction(work))
    throw new TypeError('fakeService takes a function first: fakeService(async (to) => {}, options).');
  const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
  const service = new Service(work, parseOptions<ServiceSettings>(options, RULES, { errors: [refused] }));

  function fake(this: unknown, ...args: unknown[]): Promise<unknown> {
    const answer: Promise<unknown> = route(service, () => service.call(this, args)).then((reply) => {
      // The handler may await this call only after a step. Until then, the error would end the test's process.
      if (reply.kind === 'injected') answer.catch(() => {});
      if ('error' in reply) throw reply.error;
      return reply.value;
    });
    return answer;
  }
  services.set(fake, service);
  return Object.defineProperty(fake, 'calls', { value: service.calls, enumerable: true });
}

type ArgumentsOf<T> = T extends (...args: infer TArgs) => unknown ? TArgs : never;
type ResultOf<T> = T extends (...args: never) => infer TResult ? Awaited<TResult> : never;
