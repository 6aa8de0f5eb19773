// The way in for a gateway's event, which `wrap`, the Middy hooks and a streaming `wrap` share.
import type { LambdaContext } from '../../handler/context.ts';
import { createEngine } from '../../handler/engine.ts';
import { bind, childContext } from '../../handler/run/enclosing.ts';
import { log } from '../../protocol/log.ts';
import { type Admission, type Admitted, admit, admitUnkeyed, identify, newRun } from '../gate.ts';
import { type IdempotencyOptions, type Settings, settingsOf } from '../options.ts';
import type { ResponsePolicy } from '../policy.ts';
import { isEarlyTimeout } from './early-timeout.ts';
import { orgFromAuthorizer, readRequest } from './event.ts';
import { admitKeyedRoute, admitUnkeyedRoute } from './nesting.ts';

export type Entrance = (policy: ResponsePolicy, context: LambdaContext) => Promise<Admission>;

export const lambdaSettingsOf = (options: IdempotencyOptions | undefined): Settings =>
  settingsOf(options, { org: orgFromAuthorizer });

export function createEntrance(settings: Settings): Entrance {
  const engine = createEngine('wrap', settings, isEarlyTimeout);
  return async (policy, context) => {
    const request = readRequest(policy.source, context);
    if (!request && engine.isFirstWarning('not HTTP')) {
      const message = 'An event that is not HTTP was passed through unprotected; for such events, use once()';
      log('warn', message, { requestId: context.awsRequestId });
    }
    const found = request && (await identify(engine, policy, request));
    if (found?.kind === 'identified') return policy.outer ? admitKeyedRoute(found) : admit(found);
    if (found) return found;
    if (policy.outer) return admitUnkeyedRoute(engine, policy, context);
    return admitUnkeyed(newRun(engine, policy, context, { requestId: context.awsRequestId }));
  };
}

/**
 * The context that the handler must get. Lambda makes one for each request, but tests often share one, and a
 * request must not commit under another's key.
 */
export function contextFor({ kind, run }: Admitted, context: LambdaContext): object {
  return bind(context, run) || kind === 'joined' ? context : childContext(context, run);
}
