// A Lambda handler can complete in several ways: a return, a promise, a callback, or a method of the context.
// The runtime answers the caller at the first and may then freeze the process, so none of them may reach it.
import type { LambdaContext } from '../../handler/context.ts';
import type { Unspecified } from '../../handler/options.ts';
import type { Result } from '../../handler/run/result.ts';
import { log } from '../../protocol/log.ts';
import { hasStatus } from '../response.ts';

const ofCallback = (error?: unknown, value?: unknown): Result =>
  error === undefined || error === null ? { value } : { error };

const CONTEXT_METHODS: [string, (...args: unknown[]) => Result][] = [
  ['succeed', (value) => ({ value })],
  ['fail', (error) => ({ error: error ?? new Error('context.fail was called') })],
  ['done', ofCallback],
];

/** A call of one of the context's methods goes to `onResult`. It reaches the runtime only through `passOn`. */
export function interceptCompletion(
  context: object,
  onResult: (result: Result, passOn: () => void) => void,
): void {
  for (const [name, resultOf] of CONTEXT_METHODS) {
    const original: unknown = Reflect.get(context, name);
    if (typeof original !== 'function') continue;
    Reflect.set(context, name, (...args: unknown[]) =>
      onResult(resultOf(...args), () => original.apply(context, args)),
    );
  }
}

/**
 * Calls the handler, and gives its first completion. Once `isSettled`, the context's methods reach the runtime
 * again, for the code around `wrap`.
 */
export function firstResult(
  handler: (...args: Unspecified[]) => unknown,
  self: unknown,
  [event, context, ...rest]: [event: unknown, context: LambdaContext, ...rest: unknown[]],
  isSettled: () => boolean,
): Promise<Result> {
  return new Promise((resolve) => {
    let first: Result | undefined;
    const complete = (result: Result): void => {
      if (first && differsFromFirst(result, first)) {
        const cause = 'error' in result ? result.error : undefined;
        log(
          'warn',
          'The handler completed a second time, too late to count',
          { requestId: context.awsRequestId },
          cause,
        );
      }
      first ??= result;
      resolve(first);
    };

    interceptCompletion(context, (result, passOn) => {
      complete(result);
      if (isSettled()) passOn();
    });

    // Node 24's runtime passes no callback, and Middy passes { signal } in its place.
    const [third] = rest;
    const declaresCallback = handler.length >= 3 && (third === undefined || 'signal' in Object(third));
    const getsCallback = declaresCallback || typeof third === 'function';
    if (getsCallback) rest[0] = Object.assign((...args: unknown[]) => complete(ofCallback(...args)), third);

    try {
      const returned = handler.call(self, event, context, ...rest);
      if (getsCallback && handler.length >= 3 && !isAnswer(returned)) return;
      Promise.resolve(returned).then(
        (value) => complete({ value }),
        (error: unknown) => complete({ error }),
      );
    } catch (error) {
      complete({ error });
    }
  });
}

/** A handler that will call back may return whatever it started, such as a timer or an `http.request`. */
function isAnswer(returned: unknown): boolean {
  if (returned === undefined || typeof returned === 'function') return false;
  const fields = Object(returned);
  if (fields !== returned || Array.isArray(returned) || typeof fields.then === 'function') return true;
  if (typeof fields.on === 'function') return false;
  if (hasStatus(returned) || typeof fields.toJSON === 'function') return true;
  // Data has no methods, neither its own nor its class's.
  const prototype = Object.getPrototypeOf(returned);
  const isOfClass = prototype !== null && Object.getPrototypeOf(prototype) !== null;
  const hasMethods = isOfClass && Object.getOwnPropertyNames(prototype).length > 1;
  return !hasMethods && !Object.values(fields).some((field) => typeof field === 'function');
}

/** Some adapters give one result both ways, and a handler that has called back usually returns nothing. */
function differsFromFirst(later: Result, first: Result): boolean {
  if ('error' in later) return !('error' in first && first.error === later.error);
  return later.value !== undefined && !('value' in first && first.value === later.value);
}
