import type { Context, Env, MiddlewareHandler } from 'hono';
import type { LambdaContext } from './idempotency/handler/context.ts';
import type { Unspecified } from './idempotency/handler/options.ts';
import { createGuard } from './idempotency/http/app/guard.ts';
import { HonoRequest } from './idempotency/http/app/hono/request.ts';
import { answerWith, runRoute } from './idempotency/http/app/hono/response.ts';
import type { AppOptions } from './idempotency/http/app/options.ts';

declare module 'hono' {
  interface ContextVariableMap {
    /** What `step`, `downstreamKey` and `once` take. It is set by `idempotency()`. */
    idempotency: LambdaContext;
  }
}

/**
 * Hono middleware that runs a POST or PATCH once for each `Idempotency-Key`, and gives every repeat the same response.
 * A replay skips all that follows it, so put it after authentication and every check of permissions.
 *
 * @example
 * app.post('/refunds', idempotency({ org: (c) => c.get('tenant') }), async (c) => {
 *   const id = await refund(downstreamKey(c.get('idempotency'), 'refund'));
 *   return c.json({ id }, 201);
 * });
 */
export function idempotency<TEnv extends Env = Unspecified>(
  options: AppOptions<Context<TEnv>>,
): MiddlewareHandler<TEnv> {
  const guard = createGuard(options);
  return async function idempotency(c: Context, next) {
    const request = new HonoRequest(c);
    const decision = await guard(request);
    if (decision.kind === 'answer') {
      if (!c.finalized) answerWith(c, decision.answer);
    } else if (decision.kind === 'pass') {
      c.set('idempotency', decision.context);
      await next();
    } else {
      const { exchange } = decision;
      c.set('idempotency', exchange.context);
      const route = (): Promise<void> => {
        request.handOver(exchange.context);
        return next();
      };
      await runRoute(c, route, exchange, request.original.signal);
    }
  };
}
