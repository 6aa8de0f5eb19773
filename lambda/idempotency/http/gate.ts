// From an event to a run, and from its ending to a response. `wrap` and the Middy hooks both go through here.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { LambdaContext } from '../handler/context.ts';
import { bind, callChain, inheritSeam, standIn } from '../handler/enclosing.ts';
import { createEngine } from '../handler/engine.ts';
import { type Result, Run } from '../handler/run.ts';
import type { Ending, Payload } from '../protocol/attempt.ts';
import { type LogFields, log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { maxPkBytes } from '../store/schema.ts';
import { type HttpDoor, httpDoor } from './door.ts';
import { fingerprintsOf } from './fingerprint.ts';
import { asOrg, isValidKey, keyFrom, locate } from './identity.ts';
import { borrowKey, isPassedOn, joins, protectResponse, routersOf } from './nesting.ts';
import { type IdempotencyOptions, settingsOf } from './options.ts';
import { refusalResponse } from './refusals.ts';
import { type GatewayEvent, type HttpRequest, readRequest } from './request.ts';
import { replayResponse } from './response.ts';

/** A request whose handler is to be called. */
export interface Admitted {
  /** The context that the handler must get. */
  context: object;
  /** For a keyed request: what `callChain` must hold while the handler runs. */
  run?: Run;
  /** Settles the key. Gives the response to send in place of the handler's result, if there is one. */
  close(result: Result): Promise<unknown>;
}

/** With an `answer`, the handler must not be called. */
type Admission = Admitted | { answer: unknown };

/** A request that is keyed, or has to be. */
type KeyedRequest = HttpRequest & LogFields & { requestId: string; viaAlb: boolean };

export function createGate(
  options: IdempotencyOptions | undefined,
): (event: unknown, context: LambdaContext) => Promise<Admission> {
  const settings = settingsOf(options);
  const engine = createEngine('wrap', settings);
  const header = settings.header.toLowerCase();
  let warned = false;

  async function keyedRequestOf(event: unknown, context: LambdaContext): Promise<KeyedRequest | undefined> {
    const http = readRequest(event, header);
    if (!http && !warned) {
      warned = true;
      const message = 'An event that is not HTTP was passed through unprotected; for such events, use once()';
      log('warn', message, { requestId: context.awsRequestId });
    }
    if (!http || !settings.methods.includes(http.method)) return undefined;
    const requestId = http.requestId ?? context.awsRequestId ?? randomUUID();
    if (settings.key) http.key = await keyFrom(() => settings.key?.(event, context), { requestId });
    if (http.key === undefined && !settings.required) return undefined;
    return Object.assign(http, { requestId, viaAlb: Boolean((event as GatewayEvent).requestContext?.elb) });
  }

  /** Reports the outcome. Gives the middleware's response, or `undefined` if the handler's stands. */
  async function respond(run: Run, request: KeyedRequest, ending: Ending): Promise<unknown> {
    const replay = ending.kind === 'replayed' ? replayResponse(ending, request) : undefined;
    if (ending.kind === 'replayed' && replay === undefined) {
      log('warn', 'Answered 410: the stored response is larger than this front end takes', request);
      return respond(run, request, { kind: 'refused', code: 'idempotency_response_unavailable' });
    }
    await run.report(ending);
    return ending.kind === 'refused' ? refusalResponse(ending.code, request, settings) : replay;
  }

  /** Gives the `pk` that the request's org and key make, or why it is refused. */
  async function pkOf(request: KeyedRequest, event: unknown, context: object): Promise<string | Ending> {
    const refused = (code: RefusalCode): Ending => ({ kind: 'refused', code });
    const { key } = request;
    if (key === undefined) return refused('idempotency_key_required');
    if (!isValidKey(key, settings.maxKeyLength)) return refused('idempotency_key_invalid');
    const place = locate(await orgOf(event, context), key, request, maxPkBytes(engine.schema()));
    request.org = place?.org;
    return place?.pk ?? refused('idempotency_org_missing');
  }

  const orgOf = async (event: unknown, context: object): Promise<unknown> =>
    typeof settings.org === 'string' ? settings.org : settings.org(event, context);

  function newRun(door: HttpDoor, context: LambdaContext, fields: LogFields): Run<HttpDoor> {
    const run = new Run(engine, door, context, fields);
    inheritSeam(run);
    return run;
  }

  async function admitKeyed(
    door: HttpDoor,
    context: LambdaContext,
    request: KeyedRequest,
  ): Promise<Admission> {
    const run = newRun(door, context, request);
    const pk = await pkOf(request, door.event, context);
    if (typeof pk !== 'string') return { answer: await respond(run, request, pk) };
    if (door.outer) await protectResponse(run, async () => request.org);
    const router = routersOf(door, context).find(
      ({ hold }) => hold?.attempt.pk === pk && hold.attempt.table.name === engine.tableName(),
    );
    return open(run, request, pk, router);
  }

  /** It runs unprotected, unless a router that has a key for this very request is passing it on. */
  async function admitUnkeyed(door: HttpDoor, context: LambdaContext): Promise<Admission> {
    const router = routersOf(door, context).find((each) => isPassedOn(door.event, each));
    const run = newRun(door, context, router?.fields ?? { requestId: context.awsRequestId });
    // With no key the route needs no org, so its function is allowed to fail on an event that a handler made up.
    if (door.outer) await protectResponse(run, () => orgOf(door.event, context).then(asOrg, () => undefined));
    if (router?.hold) return open(run, router.fields as KeyedRequest, router.hold.attempt.pk, router);
    return { context: contextFor(run), close: async (result) => void (await run.close(result)) };
  }

  /** `router` is a request further out that already has this `pk`. */
  async function open(
    run: Run<HttpDoor>,
    request: KeyedRequest,
    pk: string,
    router: Run<HttpDoor> | undefined,
  ): Promise<Admission> {
    const { context, door } = run;
    if (router && joins(run, router)) {
      bind(context, router);
      return { context, close: async (result) => router.hear(result) };
    }
    const loan = router && borrowKey(router);
    const fingerprints =
      loan?.request ?? (await fingerprintsOf(settings.fingerprint, request, door.event, context));
    const end = (ending: Ending): Promise<unknown> => {
      loan?.end(ending);
      return respond(run, request, ending);
    };
    const answer = await run.open(pk, fingerprints);
    if (answer) return { answer: await end(answer) };
    return {
      context: contextFor(run),
      run,
      async close(result) {
        const ending = await run.close(result);
        warnIfNotAsCommitted(run, result);
        return end(ending);
      },
    };
  }

  return async (event, context) => {
    const door = httpDoor(settings, event, callChain.getStore() as Run<HttpDoor> | undefined);
    const request = await keyedRequestOf(event, context);
    return request ? admitKeyed(door, context, request) : admitUnkeyed(door, context);
  };
}

/** Lambda makes a context for each request, but tests often share one. A request must not commit under another's key. */
function contextFor(run: Run): object {
  return bind(run.context, run) ? run.context : standIn(run.context, run);
}

function warnIfNotAsCommitted(run: Run, result: Result): void {
  if (run.kept?.by !== 'commit' || 'error' in result || !differs(run.serialise(result), run.kept.payload))
    return;
  const message =
    'The answer differs from what was committed, which is what replays; in a framework, commit inside a step';
  log('warn', message, run.fields);
}

function differs(a: Payload | Error, b: Payload | Error): boolean {
  if (a instanceof Error || b instanceof Error) return a instanceof Error !== b instanceof Error;
  return a.json !== b.json && !isDeepStrictEqual(JSON.parse(a.json), JSON.parse(b.json));
}
