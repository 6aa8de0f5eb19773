// The invariants of an operation: every attempt under one key, and every step of each. Release 0.2 deletes a key
// that has steps and renews one that it takes over, so most are waived for a key that it has written to.
import { endOf, leaseEndOf, SKEW_MS, saidNotDone } from './history.ts';

/** `expiresAt` is in whole seconds, rounded up. */
const ROUNDING_MS = 1000;
/** The refusals after which a function may go on without the step. */
export const GONE = ['idempotency_outcome_unknown', 'idempotency_response_unavailable'];

/** A result, a kept failure, or an `atMostOnce` run that may have taken effect. */
const leftSomething = (run) => run.recorded || (run.request.atMostOnce && !saidNotDone(run));
/** It ended in good time, and met no fault, freeze or refused step. So it had every chance to tidy up. */
const wentSmoothly = (attempt) => attempt.endedInTime && !attempt.troubled;

export function createOperationRules({ clock, fail, count, ttlMs, historyOf, keyOf, isBound }) {
  /**
   * All or none, judged with no clock: attempts that share one step's result are one operation, and must agree
   * on every step. Each attempt's `lineage` is shared with all of those, and has the run that stands for each step.
   */
  function join(attempt, source) {
    const own = attempt.lineage;
    const theirs = source.request.attempt.lineage;
    if (own !== theirs) {
      for (const run of theirs.values()) agree(own, run);
      for (const other of keyOf(attempt).attempts) if (other.lineage === theirs) other.lineage = own;
    }
    agree(own, source);
  }

  function agree(lineage, run) {
    const other = lineage.get(run.request.op.pk) ?? run;
    if (other !== run)
      fail(`an attempt saw only some old steps, so run ${run.id} and run ${other.id} both count`);
    lineage.set(run.request.op.pk, run);
  }

  /** An operation's end is read from its items, so this holds those to `ttlSeconds`. */
  function checkEnd(request, before, after) {
    const key = keyOf(request);
    const endsAt = endOf(after);
    const { isV02, isRelease } = request.instance;
    // Release 0.2 does not know `graceSeconds`. It keeps only `expiresAt` of a claim that it seals.
    const dropsGrace = isV02 && isRelease && before?.graceSeconds && before.expiresAt.N === after.expiresAt.N;
    const isInherited = key.ends.has(endsAt) || dropsGrace;
    const latest = Math.max(clock.now + ttlMs, leaseEndOf(request)) + ROUNDING_MS + SKEW_MS;
    const isTooSoon = endsAt < request.startedAt + ttlMs - SKEW_MS;
    // A finished record lasts from the attempt that wrote it, however old its operation is.
    if (isInherited ? after.recordId && isTooSoon : isTooSoon || endsAt > latest)
      fail(`${request.name} wrote a key that does not last for ttlSeconds`);
    if (after.recordId) return;
    key.ends.add(endsAt);
    const goesOn = before?.ownerToken && isBound(request, endOf(before));
    // A request that gives up before it runs may put back the expired item that it found, which frees the key.
    const isFreed = !request.run && endsAt < clock.now + SKEW_MS;
    // With no steps, nothing else ends with the operation. half-done.ts checks that its end is moved.
    const isRenewed = [before, !request.run && after].some((item) => item?.paused && !item.steps);
    if (goesOn && !isFreed && !isRenewed && endsAt !== endOf(before) && !key.sharedWithV02)
      fail(`${request.name} moved the end of an unfinished operation`);
  }

  /** Where 0.2 has left steps without their key, a step may end with those instead. */
  function checkStepEnd(request, after) {
    const key = keyOf(request);
    const endsAt = endOf(after);
    if (key.sharedWithV02 ? !key.ends.has(endsAt) : endsAt !== request.attempt.run.endsAt)
      fail(`${request.attempt.name} wrote a step that does not end with its operation`);
    if (after.recordId) request.run.endsAt = endsAt;
  }

  /** Only a claim in its lease keeps a retry, a new operation and `forget` away from work that is going on. */
  function checkNothingRuns(attempt, after) {
    const endsLease = !after || after.paused || after.unknownAtMs?.N === '0';
    const running = [...attempt.requests.values()].find(({ run }) => run && !run.ended);
    if (endsLease && running) fail(`${attempt.name} gave up its lease while run ${running.run.id} went on`);
  }

  function attemptStarted(run, key) {
    if (key.sharedWithV02) return;
    for (const step of key.stepRuns.filter(leftSomething)) {
      if (step.request.op.body !== run.request.op.body && isBound(run.request, step.endsAt))
        fail(`run ${run.id} has another body than step run ${step.id}, whose operation is unfinished`);
    }
  }

  function stepStarted(run, key) {
    const { instance, afterRefusal, buildsOn } = run.request;
    key.stepRuns.push(run);
    if (instance.isV02 && instance.isRelease) return;
    if (afterRefusal) fail(`step run ${run.id} started after another step was refused`);
    if (buildsOn.some((source) => source.endsAt < run.endsAt))
      fail(`step run ${run.id} outlasts a result that it builds on`);
  }

  /** A run that failed and tidied up stands in nobody's way, except another body's if it may be half done. */
  function checkNotBlocked(request, code) {
    const { writer, records } = historyOf(request.op.pk);
    const run = writer?.run;
    if (!run?.failed || !wentSmoothly(writer.attempt) || writer.attempt.endedAt >= request.startedAt) return;
    if (writer.atMostOnce && !saidNotDone(run)) return;
    if (records.some((record) => request.attempt.startedAt < record.expiresAt + SKEW_MS)) return;
    const { attempts, stepRuns } = keyOf(request);
    const mayBePaused =
      stepRuns.some(leftSomething) || attempts.some((a) => a.calledService || (a.wrote && !wentSmoothly(a)));
    if (code === 'idempotency_key_reused' && mayBePaused)
      return count('other bodies refused by a paused key');
    fail(`a request got ${code}, although run ${run.id} had failed and made way`);
  }

  return {
    requested(request) {
      const { attempt } = request;
      if (request === attempt) {
        Object.assign(attempt, { lineage: new Map(), results: [] });
        keyOf(request).attempts.push(attempt);
      } else request.buildsOn = [...attempt.results];
    },

    runStarted(run) {
      (run.request.entryPoint === 'step' ? stepStarted : attemptStarted)(run, keyOf(run.request));
    },

    changed(request, before, after) {
      historyOf(request.op.pk).writer = request;
      request.attempt.wrote = true;
      if (request.instance.isV02 && request.instance.isRelease) keyOf(request).sharedWithV02 = true;
      else if (request.entryPoint !== 'step') checkNothingRuns(request, after);
      if (!after) return;
      if (request.entryPoint === 'step') checkStepEnd(request, after);
      else checkEnd(request, before, after);
    },

    stepGave(request, source) {
      const { attempt, run } = request;
      attempt.results.push(source);
      if (source !== run && request.instance.isRelease !== source.request.instance.isRelease)
        count('steps resumed across releases');
      if (source !== run && clock.now > source.endsAt) count('steps resumed after their key expired');
      // Past its lease an attempt can start no step and record nothing, so what it still sees does no harm.
      if (!keyOf(request).sharedWithV02 && clock.now < leaseEndOf(attempt) - SKEW_MS) join(attempt, source);
    },

    refused(request, code) {
      const { attempt, run, entryPoint } = request;
      if (entryPoint === 'step') attempt.troubled = true;
      if (keyOf(request).sharedWithV02) return;
      if (
        entryPoint === 'step' &&
        code === 'idempotency_key_reused' &&
        clock.now < leaseEndOf(attempt) - SKEW_MS
      )
        fail(`run ${attempt.run.id} got its 409 from a step, and not before anything ran`);
      const isByOwnKey =
        !run && code !== 'idempotency_store_unavailable' && (entryPoint !== 'step' || GONE.includes(code));
      if (isByOwnKey) checkNotBlocked(request, code);
    },

    tookOver(attempt) {
      const { attempts, sharedWithV02 } = keyOf(attempt);
      // An attempt that froze may have seen a claim in its lease, and judged it when the lease was over.
      if (sharedWithV02 || attempt.stalled) return;
      if (attempts.every((other) => other === attempt || !other.wrote || wentSmoothly(other)))
        fail(`${attempt.name} reported a takeover, but no attempt before it had been cut short`);
    },
  };
}
