import { createEngine } from '../lambda/idempotency/handler/engine.ts';
import { SHARED_DEFAULTS } from '../lambda/idempotency/handler/options.ts';
import { Run } from '../lambda/idempotency/handler/run.ts';
import { valuePolicy } from '../lambda/idempotency/handler/value.ts';
import type { LambdaContext } from '../lambda/wrap.ts';

/** A run with no key, for code that is inside neither `wrap` nor `once`. It never makes a client. */
export function bareRun(context: LambdaContext): Run {
  const engine = createEngine('once', SHARED_DEFAULTS);
  return new Run(engine, valuePolicy({}), context, { requestId: context.awsRequestId });
}
