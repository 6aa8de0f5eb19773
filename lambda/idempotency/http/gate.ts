// From a plain request to a replay, a refusal or a run, and from that run's ending to a reply. Every way in comes
// through here, with a result policy of its own.
import type { Engine } from '../handler/engine.ts';
import { warnIfPlaceholderKey } from '../handler/placeholder-key.ts';
import type { Result } from '../handler/run/result.ts';
import { Run } from '../handler/run/run.ts';
import type { Ending, Identity, Keys } from '../protocol/attempt.ts';
import { log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import type { Fingerprints } from '../store/entry.ts';
import { uniqueId } from '../store/ids.ts';
import { maxPkBytes } from '../store/schema.ts';
import { fingerprintsOf } from './fingerprint/fingerprint.ts';
import { isValidKey, keyFrom, locate, orgOf } from './identity.ts';
import type { HttpRun, ResponsePolicy } from './policy.ts';
import { refusalResponse } from './refusals.ts';
import type { HttpRequest } from './request.ts';
import { replayResponse } from './response.ts';
import { warnIfNotAsCommitted } from './warnings.ts';

/** What the caller gets in place of the handler's own response. */
export interface Reply {
  kind: 'replayed' | 'refused';
  response: unknown;
}

/** A request whose handler is to be called. */
export interface Admitted {
  /** `joined`: it runs as part of a router that has its key. `unkeyed`: it runs unprotected. */
  kind: 'keyed' | 'joined' | 'unkeyed';
  /** If it is `keyed`, `callChain` must hold this while the handler runs. If it is `joined`, this is the router's. */
  run: HttpRun;
  /** Settles the key. Gives the reply to send in place of the handler's result, if there is one. */
  close(result: Result): Promise<Reply | undefined>;
}

/** With a reply, the handler must not be called. */
export type Admission = Admitted | Reply;

/** A request with a valid key and an org. The table has not been asked yet. */
export interface Identified {
  kind: 'identified';
  run: HttpRun;
  request: HttpRequest;
  pk: string;
}

/** Gives `undefined` for a request that is not protected: it has no key, or another method. */
export async function identify(
  engine: Engine,
  policy: ResponsePolicy,
  request: HttpRequest,
): Promise<Identified | Reply | undefined> {
  const { settings } = policy;
  if (!settings.methods.includes(request.method)) return undefined;
  const { context } = request;
  const requestId = request.requestId ?? context.awsRequestId ?? uniqueId();
  const key = settings.key
    ? await keyFrom(() => settings.key?.(...request.args), { requestId })
    : request.header(settings.header.toLowerCase())?.trim();
  const refuse = (code: RefusalCode): Promise<Reply> =>
    replyTo(newRun(engine, policy, context, { requestId, key }), request, { kind: 'refused', code });

  if (key === undefined) return settings.required ? refuse('idempotency_key_required') : undefined;
  if (!isValidKey(key, settings.maxKeyLength)) return refuse('idempotency_key_invalid');
  const org = await orgOf(settings, request.args);
  const place = locate(org, key, { requestId, key }, maxPkBytes(engine.schema()));
  if (!place) return refuse('idempotency_org_missing');
  const run = newRun(engine, policy, context, { requestId, org: place.org, key });
  policy.noteKeyed(request);
  warnIfPlaceholderKey(run);
  return { kind: 'identified', run, request, pk: place.pk };
}

/** What a route inside a router changes about the way in which it takes its key. */
export interface Terms {
  fingerprints?: Fingerprints | undefined;
  keys?: Keys | undefined;
  onEnding?(ending: Ending): void;
}

/** Takes the key, or gives the answer of a request that may not have it. */
export async function admit({ run, request, pk }: Identified, terms?: Terms): Promise<Admission> {
  const fingerprints =
    terms?.fingerprints ?? (await fingerprintsOf(run.policy.settings.fingerprint, request));
  const end = (ending: Ending): Promise<Reply | undefined> => {
    terms?.onEnding?.(ending);
    return replyTo(run, request, ending);
  };
  const answer = await run.open(pk, fingerprints, terms?.keys);
  // An attempt that does not get its key ends in a replay or a refusal.
  if (answer) return (await end(answer)) as Reply;
  return {
    kind: 'keyed',
    run,
    async close(result) {
      const ending = await run.close(result);
      if (run.committed) warnIfNotAsCommitted(run, run.committed, result);
      return end(ending);
    },
  };
}

/** The helpers work with no key too, so such a request has a run as well. */
export function admitUnkeyed(run: HttpRun): Admitted {
  return { kind: 'unkeyed', run, close: async (result) => void (await run.close(result)) };
}

export function newRun(
  engine: Engine,
  policy: ResponsePolicy,
  context: HttpRequest['context'],
  identity: Identity,
): HttpRun {
  return new Run(engine, policy, context, identity, { caller: policy.caller });
}

type Refused = Extract<Ending, { kind: 'refused' }>;

/** Reports the outcome. Gives `undefined` if the handler's own result stands. */
function replyTo(run: HttpRun, request: HttpRequest, ending: Refused): Promise<Reply>;
function replyTo(run: HttpRun, request: HttpRequest, ending: Ending): Promise<Reply | undefined>;
async function replyTo(run: HttpRun, request: HttpRequest, ending: Ending): Promise<Reply | undefined> {
  const replay = ending.kind === 'replayed' ? replayResponse(ending, request) : undefined;
  if (ending.kind === 'replayed' && replay === undefined) {
    log('warn', 'Answered 410: the stored response is larger than this front end takes', run.logFields);
    return replyTo(run, request, { kind: 'refused', code: 'idempotency_response_unavailable' });
  }
  if (run.isObserved) await run.report(ending);
  if (ending.kind === 'replayed') return { kind: 'replayed', response: replay };
  if (ending.kind !== 'refused') return undefined;
  const { requestId = '', key } = run.identity;
  const to = { requestId, key, multiValue: request.multiValue };
  return { kind: 'refused', response: refusalResponse(ending.code, to, run.policy.settings, run.logFields) };
}
