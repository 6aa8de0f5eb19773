// `wrap` for a handler that gives its whole response at once.
import type { LambdaContext } from '../../handler/context.ts';
import { setupError, type Unspecified } from '../../handler/options.ts';
import { callChain } from '../../handler/run/enclosing.ts';
import type { Result } from '../../handler/run/result.ts';
import type { IdempotencyOptions } from '../options.ts';
import { ResponsePolicy } from '../policy.ts';
import { WRAP_OUTERMOST } from '../response.ts';
import { firstResult } from './completion.ts';
import { watchSignal } from './early-timeout.ts';
import { contextFor, createEntrance, lambdaSettingsOf } from './entrance.ts';

export function wrapBuffered(
  handler: (...args: Unspecified[]) => unknown,
  options: IdempotencyOptions | undefined,
): (this: unknown, event: unknown, context?: LambdaContext, ...rest: unknown[]) => Promise<unknown> {
  const settings = lambdaSettingsOf(options);
  const admit = createEntrance(settings);

  // It declares two parameters, because Node 24's runtime rejects a handler with three.
  return async function (event, given, ...rest) {
    const context = given ?? {};
    // Inside streamifyResponse, the response stream comes in the place of the context.
    const { write, end } = Object(context);
    if (typeof write === 'function' && typeof end === 'function')
      throw setupError(`wrap cannot go inside streamifyResponse. ${WRAP_OUTERMOST}`);
    const admitted = await admit(new ResponsePolicy(settings, event), context);
    if ('response' in admitted) return admitted.response;
    if (rest.length > 0) watchSignal(admitted.run, rest[0]);

    let isSettled = false;
    const call = (): Promise<Result> =>
      firstResult(handler, this, [event, contextFor(admitted, context), ...rest], () => isSettled);
    const own = await (admitted.kind === 'keyed' ? callChain.run(admitted.run, call) : call());
    const reply = await admitted.close(own);
    isSettled = true;
    if (reply) return reply.response;
    if ('error' in own) throw own.error;
    return own.value;
  };
}
