// The way in for middleware inside an app: from a framework's request to what the middleware is to do with it.
import type { LambdaContext } from '../../handler/context.ts';
import { createEngine } from '../../handler/engine.ts';
import { childContext, knownRunOf } from '../../handler/run/enclosing.ts';
import { admit, type Identified, identify, newRun, type Reply } from '../gate.ts';
import { isSameRequest, runsAround, twoGuardsError } from '../one-guard.ts';
import type { HttpRun } from '../policy.ts';
import type { HttpRequest } from '../request.ts';
import { BodyTooLarge } from './body.ts';
import { Exchange } from './exchange.ts';
import { type Answer, answerOf, type HeaderList } from './headers.ts';
import { type AppOptions, appSettingsOf } from './options.ts';
import { AppPolicy } from './policy.ts';

export interface AppRequest extends HttpRequest {
  /** The event behind the request, where an adapter shows it. */
  readonly event: unknown;
  /** The helpers' context, if a middleware further out has given this request one. */
  readonly earlierContext: object | undefined;
  /** Whether a route of this framework can hand its request to another app as a new one. */
  readonly mayBeSubRequest: boolean;
  /** The response's headers so far. */
  outerHeaders(): HeaderList;
  /** Somebody has answered it, or its caller has gone. */
  isOver(): boolean;
}

export type Decision =
  /** The route runs with this context, and its response is not looked at. */
  | { kind: 'pass'; context: LambdaContext }
  | { kind: 'answer'; answer: Answer }
  /** The route runs with the exchange's context, and its response goes through the exchange. */
  | { kind: 'run'; exchange: Exchange };

const TOO_LARGE = errorReply(413, 'A request with an idempotency key can have a body of 10 MB at most.');
/** Nobody is likely to read this, but a framework needs some response. */
const NOT_RUN = errorReply(503, 'The request was over before it could run. Retry with the same key.');

export function createGuard(options: AppOptions<never>): (request: AppRequest) => Promise<Decision> {
  const settings = appSettingsOf(options);
  const engine = createEngine('wrap', settings);

  return async (request) => {
    const { context, earlierContext } = request;
    const earlier = earlierContext && (knownRunOf(earlierContext) as HttpRun | undefined);
    if (earlierContext && earlier?.engine === engine) return { kind: 'pass', context: earlierContext };

    const policy = new AppPolicy(settings, request.args[0], request.event);
    const found = await identify(engine, policy, request);
    if (!found) {
      if (earlierContext && earlier) return { kind: 'pass', context: earlierContext };
      // This run is never closed, so its steps may start at any time.
      const run = newRun(engine, policy, context, { requestId: request.requestId ?? context.awsRequestId });
      return { kind: 'pass', context: childContext(context, run) };
    }
    const outer = request.outerHeaders();
    const answer = (reply: Reply): Decision => ({ kind: 'answer', answer: answerOf(reply, outer) });
    if (found.kind !== 'identified') return answer(found);
    if (earlier || policy.outer) checkOneGuard(found, request, earlier);

    const admitted = await admit(found).catch((error: unknown) => {
      if (error instanceof BodyTooLarge) return TOO_LARGE;
      throw error;
    });
    if ('response' in admitted) return answer(admitted);
    if (!request.isOver()) return { kind: 'run', exchange: new Exchange(admitted, policy, outer) };
    policy.noteNotRun();
    await admitted.close({ value: undefined });
    return answer(NOT_RUN);
  };
}

function checkOneGuard(found: Identified, request: AppRequest, earlier: HttpRun | undefined): void {
  // A server can run one request's middleware in another's call chain, and that other may be a true duplicate.
  const around = runsAround(found.run.policy).filter(
    ({ policy }) => !policy.isApp || (request.mayBeSubRequest && policy.request?.path !== request.path),
  );
  const outers = around.filter((outer) => isSameRequest(found, outer));
  if (earlier?.identity.key !== undefined) outers.push(earlier);
  if (outers.length > 0) throw twoGuardsError(outers);
  // A route has sent its key on to another path. It may have done its own work, so its answer counts as usual.
  if (around.some(({ hold }) => hold?.attempt.pk === found.pk)) throw twoGuardsError([]);
}

function errorReply(statusCode: number, message: string): Reply {
  const headers = { 'Content-Type': 'application/json', 'X-Should-Retry': String(statusCode >= 500) };
  return { kind: 'refused', response: { statusCode, headers, body: JSON.stringify({ error: { message } }) } };
}
