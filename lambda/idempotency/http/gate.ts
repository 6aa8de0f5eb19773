// The door for HTTP: event -> request -> protocol, and ending -> response. `wrap` and the Middy hooks both use it.
import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import { enter, type LambdaContext, remainingMsOf } from '../handler/context.ts';
import { createEngine } from '../handler/engine.ts';
import { mistake } from '../handler/options.ts';
import { drain, type Scope, settle, toStored } from '../handler/scope.ts';
import type { Answer, Ending, HandlerResult, Run } from '../protocol/attempt.ts';
import { LAST_MOMENT_MS } from '../protocol/budgets.ts';
import { type LogFields, log } from '../protocol/log.ts';
import { begin } from '../protocol/protocol.ts';
import { fingerprintsOf } from './fingerprint.ts';
import { isValidKey, keyFrom, locate } from './identity.ts';
import { type Holder, holders, standsAside } from './nesting.ts';
import { type IdempotencyOptions, settingsOf } from './options.ts';
import { refusalResponse } from './refusals.ts';
import { type GatewayEvent, type HttpRequest, readRequest } from './request.ts';
import { isUnsure, replayResponse, serialise } from './response.ts';

const DURABLE_CONTEXT = Symbol.for('@aws/durable-execution-sdk-js/durable-context');

/** How the handler ended. `timedOut`: Middy gave up on it, and it is still running. */
export type End = { response: unknown } | { error: unknown; timedOut: boolean };

/** Leave to call the handler. */
export interface Pass {
  /** The context that the handler must get. */
  context: object;
  /** For a keyed request: what `holders` must have while the handler runs. */
  holder?: Holder;
  /** Settles the key. Gives the response to send in place of the handler's result, if there is one. */
  close(end: End): Promise<unknown>;
}

/** A request that is keyed, or has to be. */
type Write = HttpRequest & LogFields & { requestId: string; viaAlb: boolean };

export function createGate(
  options: IdempotencyOptions | undefined,
): (event: unknown, context: LambdaContext) => Promise<Pass | { answer: unknown }> {
  const settings = settingsOf(options);
  const engine = createEngine('wrap', settings);
  const header = settings.header.toLowerCase();
  const toJson = (response: unknown): string | undefined => serialise(response, settings.replayCookies);
  const storeAs =
    settings.storeAs &&
    (async (json: string): Promise<string | undefined> => {
      const stored = await settings.storeAs?.(JSON.parse(json));
      if (stored === undefined || stored === null) throw new Error('storeAs returned nothing');
      return toJson(stored);
    });
  let warned = false;

  async function writeOf(event: unknown, context: LambdaContext): Promise<Write | undefined> {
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

  async function start(write: Write, event: unknown, context: object): Promise<Run | Answer | 'aside'> {
    const { key } = write;
    if (key === undefined) return { kind: 'refused', code: 'idempotency_key_required' };
    if (!isValidKey(key, settings.maxKeyLength)) return { kind: 'refused', code: 'idempotency_key_invalid' };
    const org = typeof settings.org === 'string' ? settings.org : await settings.org(event, context);
    const place = locate(org, key, write);
    if (!place) return { kind: 'refused', code: 'idempotency_org_missing' };
    write.org = place.org;
    if (standsAside(engine, place.pk, event, context)) return 'aside';
    const request = await fingerprintsOf(settings.fingerprint, write, event, context);
    return begin(engine.attempt(place.pk, request, write, () => remainingMsOf(context)));
  }

  async function judge(scope: Scope, write: Write, end: End): Promise<HandlerResult> {
    const mayBeRunning = scope.remainingMs() < LAST_MOMENT_MS;
    if ('error' in end) return { store: false, unsure: true, mayBeRunning: mayBeRunning || end.timedOut };
    try {
      if ((await settings.shouldStore(end.response)) === false)
        return { store: false, unsure: isUnsure(end.response), mayBeRunning };
    } catch (error) {
      log('error', 'shouldStore threw; the response is stored, so that nothing runs twice', write, error);
    }
    return { store: true, toJson: () => toStored(scope, toJson(end.response)) };
  }

  async function close(scope: Scope, write: Write, end: End): Promise<unknown> {
    const ending = await settle(scope, await judge(scope, write, end));
    const committed = scope.committed && (await scope.committed);
    if (committed && 'response' in end && !isSameJson(toJson(end.response), committed.json)) {
      const message =
        'The answer differs from what was committed, which is what replays; in a framework, commit inside a step';
      log('warn', message, write);
    }
    return conclude(write, ending, scope);
  }

  /** Reports the outcome. Gives the middleware's response, or `undefined` if the handler's stands. */
  async function conclude(write: Write, given: Ending, scope?: Scope): Promise<unknown> {
    let ending = given;
    const replay = ending.kind === 'replayed' ? replayResponse(ending, write) : undefined;
    if (ending.kind === 'replayed' && replay === undefined) {
      log('warn', 'Answered 410: the stored response is larger than this front end takes', write);
      ending = { kind: 'refused', code: 'idempotency_response_unavailable' };
    }
    await engine.report(write, ending, scope);
    return ending.kind === 'refused' ? refusalResponse(ending.code, write, settings) : replay;
  }

  function newScope(context: LambdaContext, run?: Run): Scope {
    const remainingMs = (): number => remainingMsOf(context);
    return { engine, remainingMs, serialise: toJson, storeAs, run, ended: false };
  }

  return async (event, given) => {
    if (DURABLE_CONTEXT in given) {
      throw mistake('a durable function cannot be protected: it enters its handler again after every wait.');
    }
    const write = await writeOf(event, given);
    if (!write) {
      const scope = newScope(given);
      return { context: enter(given, scope), close: () => drain(scope) };
    }
    const run = await start(write, event, given);
    if (run === 'aside') return { context: given, close: async () => undefined };
    if (run.kind !== 'run') return { answer: await conclude(write, run) };

    const scope = newScope(given, run);
    const context = enter(given, scope);
    const holder = { scope, event, context, outer: holders.getStore() };
    return { context, holder, close: (end) => close(scope, write, end) };
  };
}

function isSameJson(a: string | undefined, b: string | undefined): boolean {
  return a === b || (a !== undefined && b !== undefined && isDeepStrictEqual(JSON.parse(a), JSON.parse(b)));
}
