// The ways in which a handler can complete, other than a plain return.
import middy from '@middy/core';
import { idempotency, wrap } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

export const unwrapped = (_event, _context, callback) => {
  setTimeout(() => callback(null, work()));
};

export const callsBack = wrap(unwrapped);

export const callsBackWithoutWaiting = wrap((_event, context, callback) => {
  context.callbackWaitsForEmptyEventLoop = false;
  callback(null, work());
});

export const succeeds = wrap((_event, context) => {
  context.succeed(work());
});

export const succeedsLater = wrap((_event, context, _callback) => {
  setTimeout(() => context.succeed(work()));
});

export const isDone = wrap(async (_event, context) => {
  await new Promise(setImmediate);
  context.done(null, work());
});

export const callsBackAnError = wrap((_event, _context, callback) => {
  work();
  setTimeout(() => callback(new Error('declined')));
});

function fail(_event, context) {
  work();
  context.fail(new Error('declined'));
}

export const fails = wrap(fail);

export const succeedsInChain = middy(async (_event, context) => context.succeed(work())).use(idempotency());

export const failsInChain = middy(fail).use(idempotency());

export const perTenant = wrap(work, { org: (_event, context) => context.tenantId });
