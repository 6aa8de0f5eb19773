import { hash } from 'node:crypto';
import { types } from 'node:util';
import type { Fingerprints } from '../store/entry.ts';
import { digestOf, oncePkOf } from '../store/keys.ts';
import type { LambdaContext } from './context.ts';
import { createEngine } from './engine.ts';
import { notStarted } from './idempotency-error.ts';
import {
  isFunction,
  isText,
  oneOf,
  parseOptions,
  type RetryOptions,
  type Rule,
  SHARED_DEFAULTS,
  SHARED_RULES,
  SHOULD_RETRY,
  type SharedOptions,
  type SharedSettings,
  setupError,
  type Unspecified,
} from './options.ts';
import { warnIfPlaceholderKey } from './placeholder-key.ts';
import { callerOf } from './run/enclosing.ts';
import { Run } from './run/run.ts';
import { callOnce, valuePolicy } from './value/value.ts';

/**
 * The options of `once`.
 *
 * @example
 * const options: OnceOptions<{ orderId: string }> = { name: 'ship', key: (order) => order.orderId };
 */
export interface OnceOptions<TInput = Unspecified, TContext = Unspecified>
  extends SharedOptions<{ name: string; key: string }>,
    RetryOptions {
  /** Scopes the keys, so that two consumers of one event both run. Changing it forgets every key. */
  name: string;
  /** Gives a non-empty string or a safe integer. There is no org: with several tenants, put the tenant in it. */
  key: (input: TInput, context: TContext) => string | number | Promise<string | number>;
  /** A key that comes again with another fingerprint is refused. Default: the key alone decides. */
  fingerprint?:
    | ((input: TInput, context: TContext) => string | Uint8Array | Promise<string | Uint8Array>)
    | undefined;
  /** What a duplicate does while the first call runs: `'wait'` for its result (the default), or `'reject'`. */
  concurrency?: 'wait' | 'reject' | undefined;
}

const RULES: Record<keyof OnceOptions, Rule> = {
  name: ['a non-empty string', isText],
  key: ['a function of the input', isFunction],
  fingerprint: ['a function of the input', isFunction],
  concurrency: oneOf('wait', 'reject'),
  shouldRetry: SHOULD_RETRY,
  ...SHARED_RULES,
};

/** How the framework around a function shows that it has given up on it. */
export interface TimeoutSigns {
  isError(error: unknown): boolean;
  watch(run: Run, thirdArgument: unknown): void;
}

export function createOnce(
  work: (...args: unknown[]) => unknown,
  options: OnceOptions,
  signs: TimeoutSigns,
): (input: unknown, context?: LambdaContext, ...rest: unknown[]) => Promise<unknown> {
  if (!isFunction(work)) throw new TypeError('once takes the function first: once(fn, { name, key }).');
  const settings = parseOptions<SharedSettings & Partial<Omit<OnceOptions, keyof SharedSettings>>>(
    options,
    RULES,
    SHARED_DEFAULTS,
  );
  const { name, key: keyOf, fingerprint: contentOf } = settings;
  if (!name || !keyOf) throw setupError(`once needs the "${name ? 'key' : 'name'}" option.`);
  const engine = createEngine('once', settings, signs.isError);
  const keyAlone: Fingerprints = { fingerprint: digestOf([]) };
  const policy = valuePolicy(settings);

  return async function (this: unknown, input, given, ...rest) {
    const context: LambdaContext = given ?? {};
    // Taking an index from `records.map(fn)` for "no context" would quietly shorten the lease.
    if (typeof context !== 'object')
      throw setupError(`"${name}" takes Lambda's context as its second argument.`);
    const key = asKey(await keyOf(input, context), name);
    // As `canonical`, it counts only if both calls have one, so adding or removing it refuses no live key.
    const request = contentOf
      ? { ...keyAlone, canonical: hashOf(await contentOf(input, context)) }
      : keyAlone;
    const identity = { requestId: context.awsRequestId, name, key };
    const run = new Run(engine, policy, context, identity, { caller: callerOf(context) });
    run.timeout.noteStart();
    if (run.timeout.hasFired) throw notStarted(run.subject, 'its caller has timed out');
    signs.watch(run, rest[0]);
    warnIfPlaceholderKey(run);
    const answer = await run.open(oncePkOf(name, key), request);
    return callOnce(run, answer, context, (own) => work.call(this, input, own, ...rest), settings);
  };
}

function asKey(value: unknown, name: string): string {
  if (isText(value) || Number.isSafeInteger(value)) return String(value);
  const got =
    value === ''
      ? 'an empty string'
      : typeof value === 'number' || value == null
        ? value
        : `a value of type ${typeof value}`;
  throw setupError(`the "key" of "${name}" must give a non-empty string or a safe integer, and gave ${got}.`);
}

function hashOf(content: unknown): string {
  if (typeof content === 'string' || types.isUint8Array(content)) return hash('sha256', content, 'base64url');
  throw setupError('the "fingerprint" option must return a string or a Uint8Array.');
}
