// The Middy hooks: event -> request -> protocol, and outcome -> response.
import { randomUUID } from 'node:crypto';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { type Invocation, type LambdaContext, register, remainingMsOf } from '../handler/invocation.ts';
import { createCache } from '../protocol/cache.ts';
import { type LogFields, log } from '../protocol/log.ts';
import {
  type Answer,
  begin,
  type Ending,
  finish,
  type HandlerResult,
  type Run,
} from '../protocol/protocol.ts';
import { pkOf } from '../store/item.ts';
import { fingerprintsOf } from './fingerprint.ts';
import { asOrg, isValidKey } from './identity.ts';
import { type IdempotencyOptions, type Settings, settingsOf, type Unspecified } from './options.ts';
import { type HttpRequest, readRequest } from './request.ts';
import { refusalResponse, replayResponse, serialise } from './response.ts';

/** Middy's request object, as far as Middy 5, 6 and 7 agree on it. */
export interface MiddyRequest<TEvent = unknown> {
  event: TEvent;
  context: object;
  response?: unknown;
  error?: unknown;
}

export interface IdempotencyMiddleware<TEvent = unknown> {
  before(request: MiddyRequest<TEvent>): Promise<unknown>;
  after(request: MiddyRequest<TEvent>): Promise<void>;
  onError(request: MiddyRequest<TEvent>): Promise<void>;
}

/** A request that the middleware has to answer for. */
type Write = HttpRequest & LogFields & { requestId: string };

/** Requests that Middy has timed out. One set, because a chain may hold this middleware more than once. */
const timedOut = new WeakSet<MiddyRequest>();

/** Middy middleware that runs a keyed write once. Use it first in the chain, or prefer `wrap`. */
export function idempotency<TEvent = unknown, TResult = Unspecified>(
  options?: IdempotencyOptions<unknown extends TEvent ? Unspecified : TEvent, TResult>,
): IdempotencyMiddleware<TEvent> {
  const settings = settingsOf(options);
  const { replayCookies } = settings;
  const header = settings.header.toLowerCase();
  const cache = createCache(settings.cacheBytes);
  // Not kept in request.internal, which Middy 5 and 6 can share between requests.
  const open = new WeakMap<MiddyRequest, { invocation: Invocation; write?: Write }>();
  let tableName = settings.tableName;
  let ownClient = settings.client as DynamoDBClient | undefined;
  // One attempt a call: retry.ts repeats calls itself, and the SDK's pauses would ignore the deadline.
  const client = (): DynamoDBClient => (ownClient ??= new DynamoDBClient({ maxAttempts: 1 }));

  async function admit(write: Write, { event, context }: MiddyRequest): Promise<Run | Answer> {
    const { key, requestId } = write;
    if (key === undefined) return { kind: 'refused', code: 'idempotency_key_required' };
    if (!isValidKey(key)) return { kind: 'refused', code: 'idempotency_key_invalid' };
    const org = asOrg(typeof settings.org === 'string' ? settings.org : await settings.org(event));
    if (org === undefined) {
      log('warn', 'No org: give the authorizer an orgId or org_id, or set the "org" option', write);
      return { kind: 'refused', code: 'idempotency_org_missing' };
    }
    write.org = org;
    const { fingerprint } = await fingerprintsOf(settings.fingerprint, write, event, context);
    tableName ??= tableNameFromEnvironment();
    const table = { client: client(), name: tableName };
    const remainingMs = (): number => remainingMsOf(context);
    return begin({
      table,
      cache,
      settings,
      pk: pkOf(org, key),
      fingerprint,
      remainingMs,
      requestId,
      org,
      key,
    });
  }

  async function close(request: MiddyRequest, threw: boolean): Promise<void> {
    // Middy calls onError even if `before` never ran, and again when an `after` that follows ours throws.
    const { invocation, write } = open.get(request) ?? {};
    if (!invocation) return;
    open.delete(request);
    await invocation.committed;
    const { run } = invocation;
    if (run && write) {
      const result: HandlerResult =
        threw || !(await shouldStore(settings, request.response, write))
          ? { store: false, timedOut: timedOut.has(request) }
          : { store: true, toJson: () => serialise(request.response, replayCookies) };
      const response = await conclude(settings, write, await finish(run, result), run.tookOver);
      if (response !== undefined) request.response = response;
    }
    invocation.ended = true;
  }

  return {
    before: async function idempotencyBefore(request) {
      const invocation: Invocation = { client, replayCookies };
      const http = readRequest(request.event, header);
      let write: Write | undefined;
      if (http && settings.methods.includes(http.method) && (http.key !== undefined || settings.required)) {
        const requestId = http.requestId ?? (request.context as LambdaContext).awsRequestId ?? randomUUID();
        write = Object.assign(http, { requestId });
        const start = await admit(write, request);
        // Returning a value is the one early exit that every Middy has.
        if (start.kind !== 'run') return conclude(settings, write, start, false);
        invocation.run = start;
        watchForEarlyTimeout(request);
      }
      request.context = register(request.context, invocation);
      open.set(request, { invocation, write });
      return undefined;
    },
    after: async function idempotencyAfter(request) {
      await close(request, false);
    },
    onError: async function idempotencyOnError(request) {
      await close(request, true);
    },
  };
}

/** Reports the outcome. Gives the middleware's response, or `undefined` if the handler's stands. */
async function conclude(
  settings: Settings,
  write: Write,
  ending: Ending,
  tookOver: boolean,
): Promise<unknown> {
  const code = ending.kind === 'refused' ? ending.code : undefined;
  try {
    if (settings.onOutcome)
      await settings.onOutcome({ kind: ending.kind, org: write.org, key: write.key, code, tookOver });
  } catch (error) {
    log('error', 'onOutcome threw', write, error);
  }
  if (code) return refusalResponse(code, write, settings);
  return ending.kind === 'replayed' ? replayResponse(ending.response, write.multiValue) : undefined;
}

async function shouldStore(settings: Settings, response: unknown, write: Write): Promise<boolean> {
  try {
    return (await settings.shouldStore(response)) !== false;
  } catch (error) {
    log('error', 'shouldStore threw; the response is stored, so that nothing runs twice', write, error);
    return true;
  }
}

/**
 * Watches what is assigned to `request.error`, because a later middleware's `onError` runs before ours and
 * may replace it. Only Middy's own TimeoutError counts, not one from a call that the handler made.
 */
function watchForEarlyTimeout(request: MiddyRequest): void {
  let error: unknown;
  Object.defineProperty(request, 'error', {
    enumerable: true,
    configurable: true,
    get: () => error,
    set(value) {
      error = value;
      if (value?.name === 'TimeoutError' && value.cause?.package === '@middy/core') timedOut.add(request);
    },
  });
}

function tableNameFromEnvironment(): string {
  const name = process.env.IDEMPOTENCY_TABLE_NAME;
  if (name) return name;
  throw new Error(
    'middy-idempotency-key has no table: set IDEMPOTENCY_TABLE_NAME or the "tableName" option.',
  );
}
