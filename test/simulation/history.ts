// What the oracle knows of each key, be it a request's, a `once` call's or a step's. Times are on the true clock.
//
// A request is one call of `wrap` or `once`, or of a step. Its `attempt` is the outermost request, which for a step is
// the one that holds the key. A run is one call of the user's function.
import { EPOCH_MS } from './clock.ts';

/** How far any two instances' clocks may differ. */
export const SKEW_MS = 800;
const LEASE_MARGIN_MS = 2000;
/** A step whose key 0.2 has deleted or renewed is passed over in its last moments. */
const HANDOVER_MS = 2000;

export const expiryOf = (item) => Number(item.expiresAt.N) * 1000 - EPOCH_MS;
/** When the item's operation ends. The item itself may be kept for longer. */
export const endOf = (item) => expiryOf(item) - Number(item.graceSeconds?.N ?? 0) * 1000;
/** On a server, the lease counts from the claim. */
export const leaseEndOf = ({ attempt }) =>
  attempt.instance.leaseSeconds
    ? (attempt.leaseEndsAt ?? attempt.startedAt)
    : attempt.deadline + LEASE_MARGIN_MS;

/** The run failed in a way that lets another follow, even under `atMostOnce`. */
export const saidNotDone = (run) => !run.stepRefused && (run.response?.statusCode === 429 || run.retryAsked);

export function createHistories(clock) {
  const histories = new Map();
  function historyOf(pk) {
    if (!histories.has(pk)) {
      const ofAnyKey = {
        runs: [],
        records: [],
        effects: [],
        charges: [],
        bodies: new Set(),
        given: new Set(),
      };
      const ofOutermostKey = { attempts: [], stepRuns: [], ends: new Set(), sharedWithV02: false };
      histories.set(pk, { ...ofAnyKey, ...ofOutermostKey });
    }
    return histories.get(pk);
  }
  const keyOf = (request) => historyOf(request.attempt.op.pk);

  return {
    historyOf,
    /** The history of the key that owns the request's operation. */
    keyOf,
    /** Whether `request` must still honour what an operation that ends at `endsAt` has left. */
    isBound(request, endsAt, now = clock.now) {
      if (request.entryPoint !== 'step') return now < endsAt - SKEW_MS;
      if (keyOf(request).sharedWithV02) return now < endsAt - HANDOVER_MS - SKEW_MS;
      // An attempt that has joined an operation stays in it, however late it comes to a step.
      const { run } = request.attempt;
      return run.endsAt === endsAt || run.startedAt < endsAt - SKEW_MS;
    },
  };
}
