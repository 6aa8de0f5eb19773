// A Lambda handler can complete in several ways: a return, a promise, a callback, or a method of the context.
// The runtime answers the caller at the first and may then freeze the process, so none of them may reach it.
import type { LambdaContext } from '../handler/context.ts';
import type { Unspecified } from '../handler/options.ts';
import { log } from '../protocol/log.ts';

type Completion = { response: unknown } | { error: unknown };
type Method = (...args: unknown[]) => void;

const ofCallback = (error?: unknown, response?: unknown): Completion =>
  error === undefined || error === null ? { response } : { error };

const CONTEXT_METHODS: [string, (...args: unknown[]) => Completion][] = [
  ['succeed', (response) => ({ response })],
  ['fail', (error) => ({ error: error ?? new Error('context.fail was called') })],
  ['done', ofCallback],
];

/** A call of one of the context's methods goes to `hear`. It reaches the runtime only through `passOn`. */
export function holdBack(context: object, hear: (completion: Completion, passOn: () => void) => void): void {
  for (const [name, completionOf] of CONTEXT_METHODS) {
    const original: Method | undefined = Reflect.get(context, name);
    if (typeof original !== 'function') continue;
    Reflect.set(context, name, (...args: unknown[]) =>
      hear(completionOf(...args), () => original.apply(context, args)),
    );
  }
}

/**
 * Calls the handler, and gives its first completion. Once `isSettled`, the context's methods reach the runtime
 * again, for the code around `wrap`.
 */
export function firstCompletion(
  handler: (...args: Unspecified[]) => unknown,
  [event, context, ...rest]: [event: unknown, context: LambdaContext, ...rest: unknown[]],
  isSettled: () => boolean,
): Promise<Completion> {
  return new Promise((resolve) => {
    let first: Completion | undefined;
    const complete = (completion: Completion): void => {
      if (first && isNews(completion, first)) {
        const cause = 'error' in completion ? completion.error : undefined;
        log(
          'warn',
          'The handler completed a second time, too late to count',
          { requestId: context.awsRequestId },
          cause,
        );
      }
      first ??= completion;
      resolve(first);
    };

    holdBack(context, (completion, passOn) => {
      complete(completion);
      if (isSettled()) passOn();
    });

    // Node 24's runtime passes no callback, and Middy passes { signal } in its place.
    const [third] = rest;
    const declaresCallback = handler.length >= 3 && (third === undefined || 'signal' in Object(third));
    const getsCallback = declaresCallback || typeof third === 'function';
    if (getsCallback) rest[0] = Object.assign((...args: unknown[]) => complete(ofCallback(...args)), third);

    try {
      const returned = handler(event, context, ...rest);
      if (returned === undefined && getsCallback && handler.length >= 3) return;
      Promise.resolve(returned).then(
        (response) => complete({ response }),
        (error: unknown) => complete({ error }),
      );
    } catch (error) {
      complete({ error });
    }
  });
}

/** Some adapters give one result both ways, and a handler that has called back usually returns nothing. */
function isNews(later: Completion, first: Completion): boolean {
  if ('error' in later) return !('error' in first && first.error === later.error);
  return later.response !== undefined && !('response' in first && first.response === later.response);
}
