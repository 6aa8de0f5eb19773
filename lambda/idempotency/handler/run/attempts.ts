// What a run hands to the protocol.
import type { Attempt, Hold, Keys } from '../../protocol/attempt.ts';
import { LEASE_WITHOUT_CONTEXT_MS } from '../../protocol/budgets.ts';
import { log } from '../../protocol/log.ts';
import { modeOf } from '../../protocol/mode.ts';
import type { Fingerprints } from '../../store/entry.ts';
import { stepPkOf } from '../../store/keys.ts';
import type { Engine } from '../engine.ts';

/** The part of `Run` that is read here. That file imports this one. */
interface Source extends Pick<Attempt, 'identity' | 'labels' | 'logFields' | 'remainingMs' | 'newId'> {
  readonly engine: Engine;
  readonly caller: Source | undefined;
  readonly hold: Hold | undefined;
}

/** `routerKeys` are those of a router whose record this run may write. */
export function attemptOf(run: Source, pk: string, request: Fingerprints, routerKeys?: Keys): Attempt {
  const { engine, identity, labels, logFields, remainingMs, newId } = run;
  const keys = routerKeys ?? engine.keysFor(identity);
  return {
    table: engine.table(remainingMs),
    cache: keys.option === undefined ? engine.cache : undefined,
    keys,
    mode: engine.mode,
    pk,
    fingerprint: request.fingerprint,
    canonical: request.canonical,
    ttlSeconds: engine.settings.ttlSeconds,
    leaseWithoutDeadlineMs: leaseWithoutDeadlineMs(run),
    identity,
    labels,
    logFields,
    remainingMs,
    newId,
  };
}

export function stepAttemptOf(step: Source, parent: Hold, label: string, atMostOnce: boolean): Attempt {
  return {
    ...parent.attempt,
    pk: stepPkOf(parent.attempt.pk, label),
    labels: step.labels,
    logFields: step.logFields,
    mode: modeOf('step', { ...step.engine.settings, atMostOnce }),
    cache: undefined,
    parentOperation: parent.operation,
  };
}

/** A `once` function may take as long as the route that calls it. */
function leaseWithoutDeadlineMs({ engine, caller }: Source): number {
  const { leaseSeconds } = engine.settings;
  if (leaseSeconds) return leaseSeconds * 1000;
  return Math.max(LEASE_WITHOUT_CONTEXT_MS, caller ? leaseWithoutDeadlineMs(caller) : 0);
}

/** A function and its caller often store the same data, each in a record of its own. */
export function warnIfOnlyOneEncrypts({ engine, hold, caller, logFields }: Source): void {
  if (!hold || !caller?.hold) return;
  const [inner, outer] = [hold, caller.hold].map(
    ({ attempt }) => attempt.keys.keyring.encryptsWith !== 'none',
  );
  if (inner === outer || !engine.isFirstWarning('only one encrypts')) return;
  const fault = inner
    ? "This result is encrypted, but its caller's is stored in plain"
    : "This result is stored in plain, although its caller's is encrypted";
  log('warn', `${fault}. Neither inherits "encryptWith", so give it to both`, logFields);
}
