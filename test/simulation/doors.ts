// An instance's protected function, as `(request, context) => response` whichever door it uses.
import middy from '@middy/core';
import { IdempotencyError, idempotency, once, wrap } from '../../lambda/wrap.ts';
import { event } from '../support/events.ts';
import { handle } from './handler.ts';

const STATUSES = {
  idempotency_key_reused: 409,
  idempotency_response_unavailable: 410,
  idempotency_outcome_unknown: 410,
  idempotency_request_in_progress: 429,
  idempotency_store_unavailable: 503,
};

export const DOORS = {
  wrap(world, options) {
    const handler = ({ request }, context) => handle(world, request, context);
    const wrapped = world.random.chance(0.5)
      ? wrap(handler, options)
      : middy(handler, { timeoutEarlyInMillis: world.random.pick([5, 1200]) }).use(idempotency(options));
    return (request, context) => {
      const { key, org, body } = request.op;
      return wrapped(event(key, { org, body, request }), context);
    };
  },

  once(world, options) {
    let lastKind;
    const protectedFunction = once((request, context) => handle(world, request, context), {
      ...options,
      name: 'job',
      key: ({ op }) => op.key,
      fingerprint: ({ op }) => op.body,
      onOutcome(outcome) {
        lastKind = outcome.kind;
        options.onOutcome(outcome);
      },
    });
    return async (request, context) => {
      world.count('once calls');
      try {
        const value = await protectedFunction(request, context);
        request.unrecorded = lastKind === 'unrecorded';
        return value;
      } catch (error) {
        if (error instanceof IdempotencyError) return { statusCode: STATUSES[error.code] };
        throw error;
      }
    };
  },
};
