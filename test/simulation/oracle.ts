// The invariants. It watches runs, writes and answers from outside, on the true clock. Those here hold for any
// one key, a step's too, and whichever release acts. operations.ts has those that tie a key to its steps, and
// half-done.ts those that tie it to another service. app.ts, early-answer.ts and encryption.ts have their own.
import { isDeepStrictEqual } from 'node:util';
import { createAppRules } from './app.ts';
import { createEarlyAnswerRules } from './early-answer.ts';
import { createEncryptionRules } from './encryption.ts';
import { createHalfDoneRules } from './half-done.ts';
import { createHistories, endOf, expiryOf, leaseEndOf, SKEW_MS, saidNotDone } from './history.ts';
import { createOperationRules } from './operations.ts';

export function createOracle({ clock, fail, count, ttlMs, mixedModes }) {
  const histories = createHistories(clock);
  const { historyOf, keyOf, isBound } = histories;
  const operations = createOperationRules({ clock, fail, count, ttlMs, ...histories });
  const halfDone = createHalfDoneRules({ fail, count, ttlMs, ...histories });
  const app = createAppRules({ clock, fail, count });
  const earlyAnswer = createEarlyAnswerRules({ fail, count, ...histories });
  const encryption = createEncryptionRules({ fail, count, ...histories });
  const runs = new Map();
  /** A step's result ends with its operation. Any other lasts from the attempt that gave it. */
  const resultEndOf = ({ request, endsAt }) =>
    request.entryPoint === 'step' ? endsAt : request.startedAt + ttlMs;

  function checkStart(run, history) {
    const { request } = run;
    const { racing } = request.instance;
    // In 'race' mode a run may start beside a record that was written after its request looked.
    const wasSeen = (record) => !racing || record.writtenAt < request.startedAt;
    if (history.records.some((record) => isBound(request, record.endsAt) && wasSeen(record)))
      fail(`run ${run.id} started while a finished record lived`);
    if (racing) return;

    for (const earlier of history.runs) {
      const bound = isBound(request, earlier.endsAt);
      // A run that took effect, or still may, keeps others out for its whole lease. While it goes on, that holds
      // even past its operation's end, unless it is a step of 0.2, which can free a key over a running step.
      const isHeld = !earlier.ended && !(request.entryPoint === 'step' && earlier.request.instance.isV02);
      const keepsOut = !earlier.failed && (bound || isHeld);
      if (keepsOut && clock.now < leaseEndOf(earlier.request) - SKEW_MS)
        fail(`run ${run.id} started inside the lease of run ${earlier.id}`);
      if (!bound || !earlier.request.atMostOnce) continue;
      if (!saidNotDone(earlier)) fail(`run ${run.id} started after run ${earlier.id}, which was atMostOnce`);
      else if (earlier.retryAsked) count('atMostOnce runs that shouldRetry repeated');
    }
    const last = history.runs.at(-1);
    if (last && !last.failed && !mixedModes && isBound(request, last.endsAt)) {
      if (last.request.op.body !== request.op.body && request.entryPoint !== 'step')
        fail(`run ${run.id} took the key from a different request, run ${last.id}`);
      // An app's request that was over before its route may have taken the claim over, and paused it.
      if (request.atMostOnce && request.tookUp !== 'pause')
        fail(`run ${run.id} is atMostOnce, but took over from run ${last.id}`);
    }
    history.runs.push(run);
  }

  function committed(run) {
    const { effects } = historyOf(run.request.op.pk);
    if (effects.some((earlier) => isBound(run.request, resultEndOf(earlier))))
      fail(`run ${run.id} wrote a duplicate`);
    effects.push(run);
    run.committed = true;
  }

  function keyChanged({ pk, before, after, sender }) {
    const request = sender.requests.get(pk);
    const { records } = historyOf(pk);
    earlyAnswer.changed(request, before, after);
    // A record may be put again, to list more steps, and so to gain or lose its mark.
    const unlisted = (item) => ({ ...item, steps: undefined, middyIdempotencyAttempt: undefined });
    if (before?.recordId && isDeepStrictEqual(unlisted(before), unlisted(after))) return;
    app.changed(request, before, after);
    encryption.changed(request, before, after);
    if (before?.recordId && isBound(request, endOf(before))) fail(`${sender.name} changed a finished record`);
    if (after?.ownerToken) request.endsAt = endOf(after);
    if (after?.recordId) {
      records.push({ writtenAt: clock.now, endsAt: endOf(after), expiresAt: expiryOf(after) });
      if (request.run) request.run.recorded = true;
    }
    operations.changed(request, before, after);
    halfDone.changed(request, before, after);
  }

  /** `request` was given, as a result that every attempt gets, what `source` gave or threw. */
  function checkResult(request, source) {
    const { op, run, entryPoint, attempt, instance } = request;
    const history = historyOf(op.pk);
    for (const other of history.given) {
      const [earlier, later] = [other, source].sort((a, b) => a.id - b.id);
      if (
        entryPoint !== 'wrap' &&
        other !== source &&
        isBound(later.request, resultEndOf(earlier), later.startedAt)
      )
        fail(`one key gave the results of both run ${earlier.id} and run ${later.id}`);
    }
    history.given.add(source);
    encryption.gave(request, source);
    if (entryPoint === 'step') operations.stepGave(request, source);
    // No run can follow this one, so its value needs no record.
    if (entryPoint === 'step' && request.atMostOnce && source === run) return;
    if (!source.recorded) fail(`the result of run ${source.id} was given, but has no record`);
    // 0.2 takes a step to be alive for as long as its item is kept.
    const lastsUntil = (record) => (instance.isV02 ? record.expiresAt : record.endsAt);
    const candidates = history.records.filter((record) => attempt.startedAt < lastsUntil(record) + SKEW_MS);
    if (candidates.length === 0) fail(`run ${source.id} was replayed with no living record`);
    if (candidates.length !== 1) return;
    candidates[0].source ??= source;
    if (candidates[0].source !== source)
      fail(`one record replayed as run ${candidates[0].source.id} and run ${source.id}`);
  }

  function sourceOf({ op }, id) {
    const source = runs.get(id);
    if (source && (source.request.op.pk !== op.pk || source.request.op.body !== op.body))
      fail(`a request got the result of run ${source.id}, which was another request's`);
    return source;
  }

  return {
    requested(request) {
      request.attempt.requests.set(request.op.pk, request);
      historyOf(request.op.pk).bodies.add(request.op.body);
      operations.requested(request);
    },

    runStarted(run) {
      const { request } = run;
      runs.set(run.id, run);
      run.endsAt = request.endsAt;
      if (request.instance.concurrency !== 'optimistic') checkStart(run, historyOf(request.op.pk));
      if (!request.instance.racing) operations.runStarted(run);
      app.runStarted(run);
      encryption.runStarted(run);
    },

    ended(request) {
      app.ended(request);
      earlyAnswer.ended(request);
    },

    changed(write) {
      if (write.table === 'effects') committed(runs.get(Number(write.pk)));
      else if (!write.pk.startsWith('piece:')) keyChanged(write);
    },

    refused(request, code) {
      if (code === 'idempotency_key_reused' && keyOf(request).bodies.size < 2)
        fail('a 409, but only one body was ever sent');
      operations.refused(request, code);
    },

    tookOver: operations.tookOver,
    serviceCalled: halfDone.serviceCalled,
    reported: halfDone.reported,

    answered(request, response) {
      const { op, run, entryPoint } = request;
      // These give every caller one answer, even if that is not what its own run gave.
      const givesWay = entryPoint !== 'wrap' || request.instance.concurrency === 'optimistic';
      const overruled = givesWay || run?.commitFailed || run?.stepRefused || request.timedOut;
      if (run?.response && !overruled && response !== run.response)
        fail(`the caller did not get the response of run ${run.id}`);
      const source = sourceOf(request, response?.headers?.['X-Run']);
      if (!source) return entryPoint === 'wrap' || fail('a call succeeded with a value that no run gave');
      if (op.commits && response.statusCode === 201 && !source.committed)
        fail(`the caller saw run ${source.id} succeed, but its writes do not exist`);
      if (!isDeepStrictEqual(response.rich, source.rich)) fail(`the value of run ${source.id} was changed`);
      else if (source.rich && source !== run) count('replays with a Set and a BigInt');
      if (!response.headers['Idempotent-Replayed'] && (!givesWay || request.unrecorded)) return;
      if (response.body !== source.body) fail(`a replay of run ${source.id} has other bytes`);
      checkResult(request, source);
    },

    /** The call threw something other than a refusal. */
    threw(request, error) {
      const { run } = request;
      const source = sourceOf(request, Number(/^Run (\d+) failed$/.exec(error.message)?.[1]));
      if (!source) {
        // Middy has given up on the handler, or a step was called or ended too late.
        const isExpected = request.timedOut || /did not start|inside it timed out/.test(error.message);
        return isExpected || fail(`the middleware threw: ${error.stack}`);
      }
      // What a run has committed is its result, whatever it throws afterwards.
      if (!source.keepsFailure || source.committed) {
        if (error !== run?.error) fail(`the failure of run ${source.id} was kept, but should not have been`);
        return;
      }
      // An earlier release neither keeps the other fields nor gives them back.
      const isWhole = !request.instance.isRelease && !source.request.instance.isRelease;
      const fields = ['name', 'code', ...(isWhole ? ['statusCode'] : [])];
      if (!(error instanceof Error) || fields.some((field) => error[field] !== source.error[field]))
        fail(`the kept failure of run ${source.id} was changed`);
      if (source === run && error.cause !== run.error)
        fail(`run ${run.id} did not get its error as the cause`);
      if (source !== run) count('kept failures that were replayed');
      if (!request.unrecorded) checkResult(request, source);
    },
  };
}
