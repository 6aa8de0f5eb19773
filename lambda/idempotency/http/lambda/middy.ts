// The gate as Middy hooks, and all that is particular to a Middy chain.
import type { LambdaContext } from '../../handler/context.ts';
import type { Unspecified } from '../../handler/options.ts';
import { callChain } from '../../handler/run/enclosing.ts';
import type { Run } from '../../handler/run/run.ts';
import { log } from '../../protocol/log.ts';
import type { Admitted, Reply } from '../gate.ts';
import type { IdempotencyOptions } from '../options.ts';
import { ResponsePolicy } from '../policy.ts';
import { interceptCompletion } from './completion.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import { contextFor, createEntrance, lambdaSettingsOf } from './entrance.ts';

/** Middy's request object, as far as Middy 3 to 7 agree on it. */
export interface MiddyRequest<TEvent = unknown> {
  event: TEvent;
  context: object;
  response?: unknown;
  error?: unknown;
  internal?: object;
}

/**
 * What `idempotency` returns.
 *
 * @example
 * const middleware: IdempotencyMiddleware = idempotency({ required: true });
 */
export interface IdempotencyMiddleware<TEvent = unknown> {
  before(request: MiddyRequest<TEvent>): Promise<unknown>;
  after(request: MiddyRequest<TEvent>): Promise<void>;
  onError(request: MiddyRequest<TEvent>): Promise<void>;
}

/** A request that has been let through to its handler. */
interface Open extends Admitted {
  context: object;
  /** Middy's own error, if it has timed out. */
  timeoutError?: unknown;
  /** Set by whichever ends the request first: a hook, or one of the context's methods. */
  closing?: Promise<Reply | undefined>;
}

/**
 * `wrap` as Middy middleware. Put it after authentication and before everything else. A replay skips every other
 * middleware's `after`, so prefer `wrap` if one of those adds headers.
 *
 * @example
 * export const handler = middy(createRefund).use(idempotency({ org: 'my-shop' })).use(jsonBodyParser());
 */
export function idempotency<TEvent = unknown, TResult = Unspecified>(
  options?: IdempotencyOptions<unknown extends TEvent ? Unspecified : TEvent, TResult>,
): IdempotencyMiddleware<TEvent> {
  const settings = lambdaSettingsOf(options);
  const admit = createEntrance(settings);
  // Before Node 24, call chains are told apart only from the first use on. If that use were `enterWith`, it
  // would mark the caller's chain as well, and a duplicate from there would be taken for a route of the first, and run.
  callChain.run({} as Run, () => {});
  // Not kept in request.internal, which Middy 5 and 6 can share between requests.
  const open = new WeakMap<MiddyRequest, Open>();

  async function close(request: MiddyRequest, threw: boolean): Promise<void> {
    // Middy calls onError even if `before` never ran, and again when an `after` that follows ours throws.
    const state = open.get(request);
    if (!state) return;
    open.delete(request);
    const { error, response } = request;
    state.closing ??= state.close(threw ? { error: state.timeoutError ?? error } : { value: response });
    const reply = await state.closing;
    if (reply) request.response = reply.response;
  }

  return {
    before: async function idempotencyBefore(request) {
      const admitted = await admit(new ResponsePolicy(settings, request.event), request.context);
      if ('response' in admitted) {
        await cleanUpAfterPowertools(request);
        // Returning a value is the one early exit that every Middy has.
        return admitted.response;
      }
      const state: Open = { ...admitted, context: contextFor(admitted, request.context) };
      open.set(request, state);
      request.context = state.context;
      if (admitted.kind === 'keyed') {
        carryToHandler(request, admitted.run);
        settleBeforeAnswering(state);
      }
      // A later middleware's `onError` runs before ours, and may replace the error.
      watch(request, 'error', {
        written(error) {
          if (isEarlyTimeout(error)) state.timeoutError = error;
        },
      });
      return undefined;
    },
    after: async function idempotencyAfter(request) {
      await close(request, false);
    },
    onError: async function idempotencyOnError(request) {
      await close(request, true);
    },
  };
}

/** `context.succeed` and the like answer the caller past the whole chain, so they settle the key themselves. */
function settleBeforeAnswering(state: Open): void {
  const { context, close } = state;
  const succeed = Reflect.get(context, 'succeed');
  interceptCompletion(context, async (result, passOn) => {
    const isFirst = !state.closing;
    state.closing ??= close(result);
    const reply = await state.closing;
    if (isFirst && reply) succeed?.call(context, reply.response);
    else passOn();
  });
}

/** A hook cannot wrap the call of the handler, but Middy reads `request.context` as it makes that call. */
function carryToHandler(request: MiddyRequest, run: Run): void {
  watch(request, 'context', { read: () => run.isOpen && callChain.enterWith(run) });
}

/** It adds to any earlier watch, because a chain may hold this middleware more than once. */
function watch(
  request: MiddyRequest,
  name: 'context' | 'error',
  { read, written }: { read?(): unknown; written?(value: unknown): unknown },
): void {
  const earlier = Object.getOwnPropertyDescriptor(request, name);
  let value: unknown = earlier?.value;
  Object.defineProperty(request, name, {
    enumerable: true,
    configurable: true,
    get() {
      if (earlier?.get) value = earlier.get();
      read?.();
      return value;
    },
    set(next) {
      value = next;
      earlier?.set?.(next);
      written?.(next);
    },
  });
}

/** An early exit skips every `after`. Powertools' middleware leave theirs here, for whoever exits early to call. */
async function cleanUpAfterPowertools(request: MiddyRequest): Promise<void> {
  for (const [name, cleanUp] of Object.entries(request.internal ?? {}).reverse()) {
    if (!name.startsWith('powertools-for-aws') || typeof cleanUp !== 'function') continue;
    try {
      await cleanUp(request);
    } catch (error) {
      log(
        'error',
        `${name} failed to clean up`,
        { requestId: (request.context as LambdaContext).awsRequestId },
        error,
      );
    }
  }
}
