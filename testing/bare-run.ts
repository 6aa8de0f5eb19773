import { createEngine } from '../lambda/idempotency/handler/engine.ts';
import { SHARED_DEFAULTS } from '../lambda/idempotency/handler/options.ts';
import { Run } from '../lambda/idempotency/handler/run/run.ts';
import { SEAM, type Seam } from '../lambda/idempotency/handler/run/seam.ts';
import { valuePolicy } from '../lambda/idempotency/handler/value/value.ts';
import { isEarlyTimeout } from '../lambda/idempotency/http/lambda/early-timeout.ts';
import type { LambdaContext } from '../lambda/wrap.ts';
import { fakeContext, TIMEOUT_MS } from './fake-context.ts';
import { checkIsLocal } from './local-table.ts';

/** A run with no key, for code that is inside neither `wrap` nor `once`. It never makes a client. */
export function bareRun(context: LambdaContext): Run {
  const engine = createEngine('once', SHARED_DEFAULTS, isEarlyTimeout);
  return new Run(engine, valuePolicy({}), context, { requestId: context.awsRequestId });
}

/** For a fake's own function, which may use this package too. No trial strikes there, but its table must be local. */
export function serviceRun(): Run {
  const seam: Seam<Run> = {
    async attempt(_run, usual) {
      const attempt = usual();
      await checkIsLocal(attempt.table);
      return attempt;
    },
    writes: [],
  };
  const context = { ...fakeContext(() => TIMEOUT_MS), [SEAM]: seam };
  return bareRun(context);
}
