import type { IncomingMessage, ServerResponse } from 'node:http';
import type { LambdaContext } from './idempotency/handler/context.ts';
import type { Unspecified } from './idempotency/handler/options.ts';
import { ExpressRequest, type Incoming, isAnswered } from './idempotency/http/app/express/request.ts';
import { answerWith, ResponseWatcher } from './idempotency/http/app/express/response.ts';
import { createGuard, type Decision } from './idempotency/http/app/guard.ts';
import type { AppOptions } from './idempotency/http/app/options.ts';

declare global {
  namespace Express {
    interface Request {
      /** What `step`, `downstreamKey` and `once` take. It is set by `idempotency()`. */
      idempotency: LambdaContext;
    }
  }
}

/**
 * Express middleware that runs a POST or PATCH once for each `Idempotency-Key`, and gives every repeat the same
 * response. A replay skips all that follows it, so put it after authentication and every check of permissions.
 *
 * @example
 * app.post('/refunds', idempotency({ org: (req) => req.user.tenant }), express.json(), async (req, res) => {
 *   const id = await refund(req.body, downstreamKey(req.idempotency, 'refund'));
 *   res.status(201).json({ id });
 * });
 */
export function idempotency<TRequest extends IncomingMessage = Unspecified>(
  options: AppOptions<TRequest>,
): (req: TRequest, res: ServerResponse, next: (error?: unknown) => void) => void {
  const guard = createGuard(options);
  return function idempotency(req, res, next) {
    guard(new ExpressRequest(req, res))
      .then((decision) => whileReadable(req, () => follow(decision, req, res, next)))
      // With no error, or with 'route', Express would go on to run a route unguarded.
      .catch((error: unknown) => next(Object(error) === error ? error : new Error(String(error))));
  };
}

/**
 * serverless-express marks a request as read once the app first waits for something, and a parser would then skip its
 * body. The mark goes back afterwards, since Express's last error handler would wait on that adapter's fake socket.
 */
function whileReadable(req: Incoming, goOn: () => void): void {
  const isMarked = !req.readable && !req.readableEnded && !req.destroyed;
  if (isMarked) req.readable = true;
  try {
    goOn();
  } finally {
    if (isMarked) req.readable = false;
  }
}

function follow(decision: Decision, req: Incoming, res: ServerResponse, next: () => void): void {
  if (decision.kind === 'answer') {
    // A body that is left unread would block the connection's next request.
    req.resume();
    if (!isAnswered(req, res)) answerWith(res, decision.answer);
  } else if (decision.kind === 'pass') {
    req.idempotency = decision.context;
    next();
  } else {
    const { exchange } = decision;
    req.idempotency = exchange.context;
    const watcher = new ResponseWatcher(req, res, exchange);
    exchange.runRoute(next, () => watcher.hasTimedOut());
  }
}
