// The invariants. It watches runs, writes and answers from outside, on the true clock.
import { EPOCH_MS } from './clock.ts';

/** How far any two instances' clocks may differ. */
export const SKEW_MS = 800;
const LEASE_MARGIN_MS = 2000;

export function createOracle({ clock, fail, ttlMs, mixedModes }) {
  const histories = new Map();
  const historyOf = (pk) =>
    histories.get(pk) ??
    histories.set(pk, { runs: [], records: [], effects: [], bodies: new Set(), given: new Set() }).get(pk);
  const runs = new Map();
  const lives = (record) => clock.now < record.endsAt - SKEW_MS;
  /** The earliest that what this run stored may be forgotten. */
  const rememberedUntil = (run) => run.request.startedAt + ttlMs - SKEW_MS;

  return {
    requested: (request) => historyOf(request.op.pk).bodies.add(request.op.body),

    runStarted(run) {
      const { op, instance, atMostOnce, startedAt } = run.request;
      const { racing } = instance;
      const history = historyOf(op.pk);
      runs.set(run.id, run);
      if (instance.concurrency === 'optimistic') return;
      // In 'race' mode a run may start beside a record that was written after its request looked.
      if (history.records.some((record) => lives(record) && (!racing || record.writtenAt < startedAt))) {
        fail(`run ${run.id} started while a finished record lived`);
      }
      if (racing) return;
      for (const earlier of history.runs) {
        // A run that took effect, or still may, keeps others out for its whole lease.
        if (!earlier.failed && clock.now < earlier.request.deadline + LEASE_MARGIN_MS - SKEW_MS) {
          fail(`run ${run.id} started inside the lease of run ${earlier.id}`);
        }
        const saidNotDone = earlier.response?.statusCode === 429 && !earlier.stepRefused;
        if (earlier.request.atMostOnce && !saidNotDone && clock.now < rememberedUntil(earlier))
          fail(`run ${run.id} started after run ${earlier.id}, which was atMostOnce`);
      }
      const last = history.runs.at(-1);
      if (last && !last.failed && !mixedModes && clock.now < rememberedUntil(last)) {
        if (last.request.op.body !== op.body)
          fail(`run ${run.id} took the key from a different request, run ${last.id}`);
        if (atMostOnce) fail(`run ${run.id} is atMostOnce, but took over from run ${last.id}`);
      }
      history.runs.push(run);
    },

    changed(table, pk, before, after) {
      if (table === 'effects') {
        const run = runs.get(Number(pk));
        const { effects } = historyOf(run.request.op.pk);
        if (effects.some((earlier) => clock.now < rememberedUntil(earlier)))
          fail(`run ${run.id} wrote a duplicate`);
        effects.push(run);
      } else if (!pk.startsWith('piece:')) {
        const { records } = historyOf(pk);
        if (before?.recordId && lives(records.at(-1))) fail(`the finished record of ${pk} was changed`);
        if (after?.recordId) {
          records.push({ writtenAt: clock.now, endsAt: Number(after.expiresAt.N) * 1000 - EPOCH_MS });
        }
      }
    },

    answered(request, response) {
      const { op, run, door, startedAt } = request;
      const history = historyOf(op.pk);
      const replayed = response?.headers?.['Idempotent-Replayed'];
      // These give every caller one answer, even if that is not what its own run gave.
      const givesWay = door !== 'wrap' || request.instance.concurrency === 'optimistic';
      const overruled = givesWay || run?.commitFailed || run?.stepRefused || request.timedOut;
      if (run?.response && !overruled && response !== run.response) {
        fail(`the caller did not get the response of run ${run.id}`);
      }
      if (response?.statusCode === 409 && history.bodies.size < 2)
        fail('a 409, but only one body was ever sent');
      const source = runs.get(response?.headers?.['X-Run']);
      if (!source) return;
      if (source.request.op.pk !== op.pk || source.request.op.body !== op.body) {
        fail(`${op.pk} got the response of run ${source.id}, which was another request's`);
      }
      if (op.commits && response.statusCode === 201 && !history.effects.includes(source)) {
        fail(`the caller saw run ${source.id} succeed, but its writes do not exist`);
      }
      if (!replayed && (!givesWay || request.unrecorded)) return;
      for (const other of history.given) {
        const [earlier, later] = [other, source].sort((a, b) => a.id - b.id);
        if (door !== 'wrap' && other !== source && later.startedAt < rememberedUntil(earlier))
          fail(`${op.pk} gave the values of both run ${earlier.id} and run ${later.id}`);
      }
      history.given.add(source);
      // No run can follow this one, so its value needs no record.
      if (door === 'step' && request.atMostOnce && source === run) return;
      if (response.body !== source.body) fail(`a replay of run ${source.id} has other bytes`);
      const candidates = history.records.filter((record) => startedAt < record.endsAt + SKEW_MS);
      if (candidates.length === 0) fail(`run ${source.id} was replayed with no living record`);
      if (candidates.length !== 1) return;
      candidates[0].source ??= source;
      if (candidates[0].source !== source)
        fail(`one record replayed as run ${candidates[0].source.id} and run ${source.id}`);
    },
  };
}
