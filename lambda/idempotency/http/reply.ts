// From a run's ending to what the caller gets in place of the handler's own response.
import type { Ending } from '../protocol/attempt.ts';
import { log } from '../protocol/log.ts';
import type { HttpRun } from './policy.ts';
import { refusalResponse } from './refusals.ts';
import type { HttpRequest } from './request.ts';
import { replayResponse } from './response.ts';

export interface Reply {
  kind: 'replayed' | 'refused';
  response: unknown;
}

type Refused = Extract<Ending, { kind: 'refused' }>;

/** Reports the outcome. Gives `undefined` if the handler's own result stands. */
export function replyTo(run: HttpRun, request: HttpRequest, ending: Refused): Promise<Reply>;
export function replyTo(run: HttpRun, request: HttpRequest, ending: Ending): Promise<Reply | undefined>;
export async function replyTo(
  run: HttpRun,
  request: HttpRequest,
  ending: Ending,
): Promise<Reply | undefined> {
  const replay = ending.kind === 'replayed' ? replayResponse(ending, request) : undefined;
  if (ending.kind === 'replayed' && replay === undefined) {
    log('warn', 'Answered 410: the stored response is larger than this front end takes', run.logFields);
    return replyTo(run, request, { kind: 'refused', code: 'idempotency_response_unavailable' });
  }
  await run.report(ending);
  if (ending.kind === 'replayed') return { kind: 'replayed', response: replay };
  if (ending.kind !== 'refused') return undefined;
  const to = { requestId: run.identity.requestId ?? '', multiValue: request.multiValue };
  return { kind: 'refused', response: refusalResponse(ending.code, to, run.policy.settings, run.logFields) };
}
