// The callers: each sends one request until it has a final answer, or gives up.
import { withUsualHeaders } from './app.ts';
import { leaseEndOf } from './history.ts';
import { senders } from './network.ts';

const GATEWAY_LIMIT_MS = 30_000;
/** Once faults stop: the longest late call, freeze, handler and lease, one after another, with room to spare. */
const SETTLE_MS = 180_000;
/** With less than this left, a handler may be taken to be still running. It covers Middy's early timeout. */
const LAST_MOMENT_MS = 1300;
const RETRYABLE = ['idempotency_request_in_progress', 'idempotency_store_unavailable'];

export function createCallers(world, { entryPoint, timeoutMs, giveUpRate, otherBodyRate, pickInstance }) {
  const { clock, random, oracle, fail, trace, isFaulty } = world;
  let requestCount = 0;

  /** Gives whether the answer is final. */
  async function invoke(instance, op) {
    const { atMostOnce, retries } = instance;
    const request = {
      name: `request ${++requestCount}`,
      startedAt: clock.now,
      deadline: instance.leaseSeconds ? Infinity : clock.now + timeoutMs,
      labels: [],
      /** Its own and its steps', by `pk`. */
      requests: new Map(),
      ...{ op, instance, entryPoint, atMostOnce, retries, timeoutMs },
    };
    request.attempt = request;
    const stallsBefore = instance.stalls;
    const context = { getRemainingTimeInMillis: () => request.deadline - clock.now };
    trace(() => `${request.name} for ${op.pk.slice(0, 12)} with ${op.body} reaches ${instance.name}`);
    oracle.requested(request);
    instance.busy++;
    const { response, error } = await senders
      .run(request, () => instance.handler(request, context))
      .then(
        (response) => ({ response: withUsualHeaders(response) }),
        (error) => ({ error }),
      );
    if (--instance.busy === 0 && instance.pending.size > 0) fail('a timer or a call outlived its request');
    request.stalled = instance.stalls !== stallsBefore;
    if (!request.stalled && !request.run && clock.now > request.deadline)
      fail('a refusal or replay came after the deadline');
    request.timedOut ||= error?.cause?.package === '@middy/core';
    request.endedAt = clock.now;
    const endsAt = Math.min(request.deadline, leaseEndOf(request));
    request.endedInTime = !request.stalled && !request.timedOut && clock.now < endsAt - LAST_MOMENT_MS;

    const { refusal } = request;
    trace(() => `${request.name} is answered with ${refusal ?? response?.statusCode ?? error?.message}`);
    if (request.outcome) oracle.reported(request, request.outcome);
    oracle.ended(request);
    if (request.tookOver) oracle.tookOver(request);
    if (refusal) oracle.refused(request, refusal);
    if (!error) oracle.answered(request, response);
    else if (!(error instanceof instance.library.IdempotencyError)) oracle.threw(request, error);
    if (refusal) return !RETRYABLE.includes(refusal);
    // A kept failure comes again on every retry, so callers do not retry an error that their own run did not raise.
    return error ? !request.run : response?.statusCode < 429;
  }

  function call(op, firstAt = clock.now) {
    if (clock.now > Math.max(firstAt, world.calmAt()) + SETTLE_MS)
      return fail('a caller has no final answer long after the faults stopped');
    const instance = pickInstance();
    const retry = () => {
      if (isFaulty() && random.chance(giveUpRate)) return;
      // Some callers build the body anew for each retry, with the time in it.
      const body = op.charges && isFaulty() && random.chance(otherBodyRate) ? 'a later body' : op.body;
      clock.after(random.between(100, 3000), undefined, () => call({ ...op, body }, firstAt));
    };
    const waitMs = isFaulty() ? random.between(500, GATEWAY_LIMIT_MS) : GATEWAY_LIMIT_MS;
    const timeout = clock.after(waitMs, undefined, () => {
      timeout.cancelled = true;
      retry();
    });
    clock.after(1, instance, async () => {
      const isFinal = await invoke(instance, op);
      if (timeout.cancelled || (isFaulty() && random.chance(0.1))) return;
      timeout.cancelled = true;
      if (!isFinal) retry();
    });
  }
  return call;
}
