// From an event to a run, and from its ending to a response. `wrap` and the Middy hooks both go through here.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { LambdaContext } from '../handler/context.ts';
import { bind, callChain, standIn } from '../handler/enclosing.ts';
import { createEngine } from '../handler/engine.ts';
import { mistake } from '../handler/options.ts';
import { type Result, Run } from '../handler/run.ts';
import type { Ending } from '../protocol/attempt.ts';
import { type LogFields, log } from '../protocol/log.ts';
import type { RefusalCode } from '../protocol/outcome.ts';
import { type HttpDoor, httpDoor } from './door.ts';
import { fingerprintsOf } from './fingerprint.ts';
import { isValidKey, keyFrom, locate } from './identity.ts';
import { standsAside } from './nesting.ts';
import { type IdempotencyOptions, settingsOf } from './options.ts';
import { refusalResponse } from './refusals.ts';
import { type GatewayEvent, type HttpRequest, readRequest } from './request.ts';
import { replayResponse } from './response.ts';

const DURABLE_CONTEXT = Symbol.for('@aws/durable-execution-sdk-js/durable-context');

/** A request whose handler is to be called. */
export interface Admitted {
  /** The context that the handler must get. */
  context: object;
  /** For a keyed request: what `callChain` must hold while the handler runs. */
  run?: Run;
  /** Settles the key. Gives the response to send in place of the handler's result, if there is one. */
  close(result: Result): Promise<unknown>;
}

/** A request that is keyed, or has to be. */
type KeyedRequest = HttpRequest & LogFields & { requestId: string; viaAlb: boolean };

export function createGate(
  options: IdempotencyOptions | undefined,
): (event: unknown, context: LambdaContext) => Promise<Admitted | { answer: unknown }> {
  const settings = settingsOf(options);
  const engine = createEngine('wrap', settings);
  const door = httpDoor(settings);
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

  async function close(run: Run, request: KeyedRequest, result: Result): Promise<unknown> {
    const ending = await run.close(result);
    if (
      run.kept?.by === 'commit' &&
      'value' in result &&
      differs(door.serialise(result.value), run.kept.json)
    ) {
      const message =
        'The answer differs from what was committed, which is what replays; in a framework, commit inside a step';
      log('warn', message, request);
    }
    return respond(run, request, ending);
  }

  return async (event, context) => {
    if (DURABLE_CONTEXT in context)
      throw mistake('a durable function cannot be protected: it enters its handler again after every wait.');
    const request = await keyedRequestOf(event, context);
    if (!request) {
      const run = new Run(engine, door, context, { requestId: context.awsRequestId });
      return { context: contextFor(run), close: async (result) => void (await run.close(result)) };
    }

    const outer = callChain.getStore() as Run<HttpDoor> | undefined;
    const run = new Run<HttpDoor>(engine, { ...door, event, outer }, context, request);
    const refuse = async (code: RefusalCode): Promise<{ answer: unknown }> => ({
      answer: await respond(run, request, { kind: 'refused', code }),
    });
    const { key } = request;
    if (key === undefined) return refuse('idempotency_key_required');
    if (!isValidKey(key, settings.maxKeyLength)) return refuse('idempotency_key_invalid');
    const org = typeof settings.org === 'string' ? settings.org : await settings.org(event, context);
    const place = locate(org, key, request);
    if (!place) return refuse('idempotency_org_missing');
    request.org = place.org;
    if (standsAside(run, place.pk)) return { context, close: async () => undefined };

    const answer = await run.open(
      place.pk,
      await fingerprintsOf(settings.fingerprint, request, event, context),
    );
    if (answer) return { answer: await respond(run, request, answer) };
    return { context: contextFor(run), run, close: (result) => close(run, request, result) };
  };
}

/** Lambda makes a context for each request, but tests often share one. A request must not commit under another's key. */
function contextFor(run: Run): object {
  return bind(run.context, run) ? run.context : standIn(run.context, run);
}

function differs(a: string | undefined, b: string | undefined): boolean {
  return a !== b && (a === undefined || b === undefined || !isDeepStrictEqual(JSON.parse(a), JSON.parse(b)));
}
