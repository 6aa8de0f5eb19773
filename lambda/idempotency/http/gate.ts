// From an event to a run, and from its ending to a reply. Every kind of HTTP handler comes in through here, with
// a result policy of its own.
import { randomUUID } from 'node:crypto';
import type { LambdaContext } from '../handler/context.ts';
import { bind, childContext } from '../handler/enclosing.ts';
import { createEngine } from '../handler/engine.ts';
import { warnIfPlaceholderKey } from '../handler/placeholder-key.ts';
import type { Result } from '../handler/result.ts';
import { Run } from '../handler/run.ts';
import type { Ending, Identity } from '../protocol/attempt.ts';
import { log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { maxPkBytes } from '../store/schema.ts';
import { fingerprintsOf } from './fingerprint.ts';
import { asOrg, isValidKey, keyFrom, locate } from './identity.ts';
import { borrowKey, isPassedOn, joins, pauseRouter, protectResponse, routersOf } from './nesting.ts';
import type { Settings } from './options.ts';
import type { HttpRun, ResponsePolicy } from './policy.ts';
import { type Reply, replyTo } from './reply.ts';
import { type HttpRequest, readRequest } from './request.ts';
import { warnIfNotAsCommitted, warnIfOverridden, watchRepeatedRoute } from './warnings.ts';

/** A request whose handler is to be called. */
export interface Admitted {
  /** `joined`: it runs as part of a router that has its key. `unkeyed`: it runs unprotected. */
  kind: 'keyed' | 'joined' | 'unkeyed';
  /** The context that the handler must get. */
  context: object;
  /** If it is `keyed`, `callChain` must hold this while the handler runs. If it is `joined`, this is the router's. */
  run: HttpRun;
  /** Settles the key. Gives the reply to send in place of the handler's result, if there is one. */
  close(result: Result): Promise<Reply | undefined>;
}

/** With a reply, the handler must not be called. */
export type Admission = Admitted | Reply;

export type Gate = (policy: ResponsePolicy, context: LambdaContext) => Promise<Admission>;

/** A request that is keyed, or has to be. */
type KeyedRequest = HttpRequest & { requestId: string };

export function createGate(settings: Settings): Gate {
  const engine = createEngine('wrap', settings);
  const header = settings.header.toLowerCase();

  async function keyedRequestOf(event: unknown, context: LambdaContext): Promise<KeyedRequest | undefined> {
    const http = readRequest(event, header);
    if (!http && engine.isFirstWarning('not HTTP')) {
      const message = 'An event that is not HTTP was passed through unprotected; for such events, use once()';
      log('warn', message, { requestId: context.awsRequestId });
    }
    if (!http || !settings.methods.includes(http.method)) return undefined;
    const requestId = http.requestId ?? context.awsRequestId ?? randomUUID();
    const key = settings.key ? await keyFrom(() => settings.key?.(event, context), { requestId }) : http.key;
    return key === undefined && !settings.required ? undefined : { ...http, key, requestId };
  }

  /** Gives the request's org and the `pk` that it makes with the key, or why the request is refused. */
  async function placeOf(
    { key, requestId }: KeyedRequest,
    event: unknown,
    context: object,
  ): Promise<{ org: string; pk: string } | RefusalCode> {
    if (key === undefined) return 'idempotency_key_required';
    if (!isValidKey(key, settings.maxKeyLength)) return 'idempotency_key_invalid';
    const org = await orgOf(event, context);
    return locate(org, key, { requestId, key }, maxPkBytes(engine.schema())) ?? 'idempotency_org_missing';
  }

  const orgOf = async (event: unknown, context: object): Promise<unknown> =>
    typeof settings.org === 'string' ? settings.org : settings.org(event, context);

  const newRun = (policy: ResponsePolicy, context: LambdaContext, identity: Identity): HttpRun =>
    new Run(engine, policy, context, identity, { caller: policy.outer?.isOpen ? policy.outer : undefined });

  async function admitKeyed(
    policy: ResponsePolicy,
    context: LambdaContext,
    request: KeyedRequest,
  ): Promise<Admission> {
    const { key, requestId } = request;
    const place = await placeOf(request, policy.event, context);
    if (typeof place === 'string')
      return replyTo(newRun(policy, context, { requestId, key }), request, { kind: 'refused', code: place });
    const { org, pk } = place;
    const run = newRun(policy, context, { requestId, org, key });
    warnIfPlaceholderKey(run);
    if (policy.outer) await protectResponse(run, async () => org);
    const router = routersOf(policy, context).find(
      ({ hold }) => hold?.attempt.pk === pk && hold.attempt.table.name === engine.tableName(),
    );
    return open(run, request, pk, router);
  }

  /** It runs unprotected, unless a router that has a key for this very request is passing it on. */
  async function admitUnkeyed(policy: ResponsePolicy, context: LambdaContext): Promise<Admission> {
    const { event } = policy;
    const routers = routersOf(policy, context);
    const router = routers.find((each) => isPassedOn(event, each));
    const run = newRun(policy, context, router?.identity ?? { requestId: context.awsRequestId });
    // With no key the route needs no org, so its function is allowed to fail on an event that a handler made up.
    if (policy.outer) await protectResponse(run, () => orgOf(event, context).then(asOrg, () => undefined));
    const request = router && readRequest(router.policy.event, header);
    if (request && router.hold) return open(run, request, router.hold.attempt.pk, router);
    if (routers[0]) watchRepeatedRoute(run, routers[0], 'unkeyed');
    const close = async (result: Result): Promise<undefined> => void (await run.close(result));
    return { kind: 'unkeyed', context: contextFor(run), run, close };
  }

  /** `router` is a request further out that already has this `pk`. */
  async function open(
    run: HttpRun,
    request: HttpRequest,
    pk: string,
    router: HttpRun | undefined,
  ): Promise<Admission> {
    const { context, policy } = run;
    if (router && joins(run, router)) {
      bind(context, router);
      warnIfOverridden(run, router, ['ttlSeconds', 'fingerprint', 'shouldStore']);
      watchRepeatedRoute(run, router, 'joined');
      const close = async (result: Result): Promise<undefined> => void router.noteRouteResult(result);
      return { kind: 'joined', context, run: router, close };
    }
    const loan = router && borrowKey(router);
    if (router && loan) warnIfOverridden(run, router, ['fingerprint', 'shouldStore']);
    const fingerprints =
      loan?.request ?? (await fingerprintsOf(settings.fingerprint, request, policy.event, context));
    const end = (ending: Ending): Promise<Reply | undefined> => {
      loan?.end(ending);
      return replyTo(run, request, ending);
    };
    const answer = await run.open(pk, fingerprints);
    // An attempt that does not get its key ends in a replay or a refusal.
    if (answer) return (await end(answer)) as Reply;
    return {
      kind: 'keyed',
      context: contextFor(run),
      run,
      async close(result) {
        const ending = await run.close(result);
        warnIfNotAsCommitted(run, result);
        if (ending.paused) pauseRouter(run);
        return end(ending);
      },
    };
  }

  return async (policy, context) => {
    const request = await keyedRequestOf(policy.event, context);
    return request ? admitKeyed(policy, context, request) : admitUnkeyed(policy, context);
  };
}

/** Lambda makes a context for each request, but tests often share one. A request must not commit under another's key. */
function contextFor(run: Run): object {
  return bind(run.context, run) ? run.context : childContext(run.context, run);
}
