// The Hono middleware as an entry point, on Lambda or on a server, and the invariants of the endings that only it has.
// To the other invariants it is `wrap`, whose records it shares.
import { Hono } from 'hono';
import { HTTPException } from 'hono/http-exception';
import { timeout } from 'hono/timeout';
import { idempotency } from '../../lambda/hono.ts';
import { IdempotencyError } from '../../lambda/wrap.ts';
import { EPOCH_MS } from './clock.ts';
import { handle } from './handler.ts';
import { leaseEndOf, SKEW_MS } from './history.ts';

export function appEntryPoint(world, { leaseSeconds, timeoutMs }, options) {
  const { clock, random, count } = world;
  const limit = timeout(random.between(100, timeoutMs), ({ env: { request } }) => {
    request.givenUp = request.timedOut = true;
    request.leftRunning = Boolean(request.run && !request.run.ended);
    if (request.leftRunning) count('routes that a 504 left running');
    return new HTTPException(504);
  });
  const limitStands = random.pick(['nowhere', 'outside', 'inside']);
  const guard = idempotency({ ...options, org: (c) => c.env.request.op.org, leaseSeconds });
  const answersErrors = random.chance(0.7);

  const app = new Hono();
  if (limitStands === 'outside') app.use(limit);
  app.use((c, next) => {
    c.env.request.settled = guard(c, next);
    return c.env.request.settled;
  });
  if (limitStands === 'inside') app.use(limit);
  app.post('/refunds', async (c) => {
    const { statusCode, headers, body } = await handle(world, c.env.request, c.get('idempotency'));
    return c.text(body ?? '', statusCode, headers && { 'X-Run': String(headers['X-Run']) });
  });
  app.onError((error, c) => {
    if (error instanceof HTTPException) return error.getResponse();
    count('routes that threw');
    if (!answersErrors) throw error;
    if (!(error instanceof IdempotencyError)) world.oracle.threw(c.env.request, error);
    return c.text('', 500);
  });

  return async (request, context) => {
    const caller = new AbortController();
    function leave() {
      request.callerLeftFirst = !request.run;
      caller.abort();
    }
    const leaving =
      world.isFaulty() && random.chance(0.1) && clock.after(random.between(0, 40), request.instance, leave);
    const { key, body } = request.op;
    const init = { method: 'POST', headers: { 'Idempotency-Key': key }, body, signal: caller.signal };
    try {
      const response = await app.request('/refunds', init, {
        request,
        event: { requestContext: { requestId: request.name } },
        lambdaContext: leaseSeconds ? undefined : context,
      });
      const seen = {
        statusCode: response.status,
        headers: Object.fromEntries(response.headers),
        body: await response.text(),
      };
      const own = request.run?.response;
      const isOwn = own?.statusCode === seen.statusCode && (own.body ?? '') === seen.body;
      return isOwn && !seen.headers['idempotent-replayed'] ? own : seen;
    } finally {
      if (leaving) leaving.cancelled = true;
      // A timeout further out answers before the key is settled.
      await request.settled?.catch(() => {});
    }
  };
}

/** An app's headers, in a replay by `wrap` too, are text and in lower case. */
export function withUsualHeaders(response) {
  const { 'x-run': id, 'idempotent-replayed': replayed, ...others } = response?.headers ?? {};
  if (id === undefined) return response;
  return { ...response, headers: { 'Idempotent-Replayed': replayed, ...others, 'X-Run': Number(id) } };
}

export function createAppRules({ clock, fail, count }) {
  function noteLease(request, { leaseEndsAtMs, unknownAtMs = leaseEndsAtMs }) {
    const { name, instance, startedAt } = request;
    request.leaseEndsAt = Number(unknownAtMs.N) - EPOCH_MS - instance.skewMs;
    const claimedAt = request.leaseEndsAt - instance.leaseSeconds * 1000;
    if (claimedAt < startedAt - 1 || claimedAt > clock.now)
      fail(`${name} has a claim that is not leaseSeconds long`);
  }

  return {
    runStarted({ id, request }) {
      const { attempt, afterTimeout, startedAt } = request;
      if (!request.instance.isApp) return;
      if (request === attempt && (request.callerLeftFirst || request.timedOut))
        fail(`run ${id} started although its request was over`);
      if (afterTimeout) fail(`step run ${id} started after the app's 504`);
      if (request !== attempt && request.instance.leaseSeconds && startedAt > leaseEndOf(attempt) + SKEW_MS)
        fail(`step run ${id} started after the lease`);
    },

    changed(request, before, after) {
      const { name, instance, run, entryPoint } = request;
      if (!instance.isApp || entryPoint === 'step') return;
      const isClaim = after?.ownerToken && !after.paused && after.unknownAtMs?.N !== '0';
      if (isClaim && !run && instance.leaseSeconds) noteLease(request, after);
      // In Hono, a route that throws later replaces the 504. It has then ended, so its key may be given up.
      const hasThrown = run?.ended && !run.response;
      if (request.leftRunning && !isClaim && !hasThrown)
        fail(`${name} did not keep its claim after the app's 504`);
      if (after?.recordId && !(run?.response?.statusCode < 429))
        fail(`${name} stored what its route did not give to be stored`);
      if (!run && before && !after && request.tookUp && !request.troubled)
        fail(`${name} deleted a key that it had taken up, although its route never ran`);
    },

    ended(request) {
      const { name, instance, run, outcome, troubled, stalled } = request;
      if (!instance.isApp) return;
      if (instance.leaseSeconds && run?.endedAt > leaseEndOf(request))
        count('routes that outlived leaseSeconds');
      if (request.record) count(`statuses that an app stored: ${run?.response?.statusCode}`);
      if (run?.response && outcome?.kind === 'freed')
        count(`statuses that an app did not store: ${run.response.statusCode}`);
      if (run || troubled || stalled || !['ran', 'freed', 'unrecorded'].includes(outcome?.kind)) return;
      if (outcome.kind !== 'freed')
        fail(`${name} was over before its route, and did not give the key up as not done`);
      else
        count(
          `requests that were over before their route, and ${outcome.paused ? 'paused' : 'freed'} the key`,
        );
    },
  };
}
