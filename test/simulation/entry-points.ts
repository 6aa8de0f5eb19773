// An instance's protected function, as `(request, context) => response` whichever entry point it uses.
import middy from '@middy/core';
import { event } from '../support/events.ts';
import { appEntryPoint } from './app.ts';
import { handle } from './handler.ts';
import { senders } from './network.ts';
import { SHOULD_RETRY } from './plan.ts';

export const ENTRY_POINTS = {
  wrap(world, { library }, options) {
    const handler = ({ request }, context) => handle(world, request, context);
    const wrapped = world.random.chance(0.5)
      ? library.wrap(handler, options)
      : middy(handler, { timeoutEarlyInMillis: world.random.pick([5, 1200]) })
          .use(library.idempotency(options))
          .onError(({ event, error }) => {
            event.request.givenUp = error.cause?.package === '@middy/core';
          });
    return (request, context) => {
      const { key, org, body } = request.op;
      return wrapped(event(key, { org, body, request }), context);
    };
  },

  app: appEntryPoint,

  once(world, { library, retries }, options) {
    const protectedFunction = library.once((request, context) => handle(world, request, context), {
      ...options,
      ...SHOULD_RETRY[retries].options,
      name: 'job',
      key: ({ op }) => op.key,
      fingerprint: ({ op }) => op.body,
      onOutcome(outcome) {
        senders.getStore().unrecorded = outcome.kind === 'unrecorded';
        options.onOutcome(outcome);
      },
    });
    return (request, context) => {
      world.count('once calls');
      return protectedFunction(request, context);
    };
  },
};
