// The invariants of a half-done operation: one that has called a service which takes idempotency keys, and may
// act and then fail. They do not hold once an earlier release has freed the key, as each of those does.
import { endOf, SKEW_MS } from './history.ts';

const LAST_ATTEMPT = 'middyIdempotencyAttempt';

export function createHalfDoneRules({ fail, count, ttlMs, historyOf, keyOf, isBound }) {
  function checkLastAttempt({ name, attempt }, item) {
    const json = item[LAST_ATTEMPT]?.S;
    const isMarked = JSON.parse(item.steps?.S ?? '{}').unreached;
    if (item.recordId && !isMarked)
      return json === undefined || fail(`${name} left its last attempt on a record`);
    if (JSON.parse(json ?? '{}').key !== attempt.op.key)
      fail(`${name} left an unfinished or marked item that does not say whose it is`);
  }

  return {
    /** `run` has sent `downstreamKey` to the service. It acts on each key that is new to it. */
    serviceCalled(run, downstreamKey) {
      const { attempt, op } = run.request;
      const { charges } = historyOf(op.pk);
      const sameKey = charges.filter((charge) => charge.downstreamKey === downstreamKey);
      count(sameKey.length > 0 ? 'calls that the service knew' : 'calls that the service acted on');
      for (const other of charges) {
        const [earlier, later] = [other.attempt.run, attempt.run].sort((a, b) => a.id - b.id);
        // An item's end is rounded up. An instance with a slower clock may round it to the second before.
        const endsAt = Math.min(earlier.endsAt, earlier.request.startedAt + ttlMs);
        const isOneOperation = isBound(later.request, endsAt, later.startedAt);
        if (other.downstreamKey !== downstreamKey && isOneOperation && !keyOf(attempt).freedByRelease)
          fail(`the service acted twice in one operation, for run ${earlier.id} and run ${later.id}`);
      }
      charges.push({ downstreamKey, attempt });
      attempt.calledService = true;
    },

    changed(request, before, after) {
      const { instance, entryPoint, startedAt, run } = request;
      const key = keyOf(request);
      if (instance.isRelease) {
        key.sharedWithRelease = true;
        if (entryPoint !== 'step' && !after) key.freedByRelease = true;
        return;
      }
      // An item that is only put again, to seal or restore it, may be an earlier release's.
      if (after && !key.sharedWithRelease) checkLastAttempt(request, after);
      if (after?.paused && (run || instance.isApp)) request.leftPaused = true;
      if (!before?.paused || !after?.ownerToken || after.paused || !isBound(request, endOf(before))) return;
      request.tookUpPause = true;
      if (before.steps) return;
      count('pauses with no steps that were resumed');
      if (endOf(after) < startedAt + ttlMs - SKEW_MS)
        fail(`${request.name} resumed a pause with no steps, and did not start ttlSeconds anew`);
    },

    reported(request, { paused, resumed }) {
      if (request.instance.isRelease) return;
      if (paused && !request.leftPaused) fail(`${request.name} reported a pause that it did not write`);
      // After a fault, it may not know that its write was applied.
      if (request.troubled || request.stalled) return;
      if (request.leftPaused && !paused) fail(`${request.name} did not report its pause`);
      if (request.tookUpPause && request.run && !resumed)
        fail(`${request.name} did not report that it resumed`);
    },
  };
}
