// The claim that an attempt puts on its key: when its lease and its operation end, and whose it is.
import { type Claim, type Entry, endOf } from '../store/entry.ts';
import { isRequestPk } from '../store/keys.ts';
import { encodeLastAttempt } from '../store/last-attempt.ts';
import { spareBytesOf } from '../store/size.ts';
import type { Attempt } from './attempt.ts';
import { LAST_MOMENT_MS, leaseMs } from './budgets.ts';
import { STEP_GRACE_SECONDS } from './operation.ts';

type Terms = Pick<Claim, 'canonical' | 'leaseEndsAtMs' | 'expiresAt' | 'graceSeconds' | 'steps' | 'keyIds'>;

/** A claim with names this short fits one write unit, even if JSON doubles every character of their copy. */
const SHORT_NAMES_BYTES = 180;

/** `seen` is the item that the claim is to replace. */
export function newClaim(
  attempt: Attempt,
  ownerToken: string,
  seen: Entry | undefined,
  nowMs: number,
): Claim {
  const { table, pk, fingerprint, mode, identity, labels, parentOperation } = attempt;
  const { atMostOnce } = mode;
  const claim: Claim = {
    state: 'running',
    pk,
    fingerprint,
    ownerToken,
    atMostOnce,
    ...termsOf(attempt, seen, nowMs),
  };
  // Such a claim is never written. But if an earlier attempt was here, the record may need these names.
  if (mode.opensWith !== 'claim' && !seen) return claim;
  const { org, name, key = '', requestId } = identity;
  const last = { org, name, key, step: parentOperation && labels, atMs: nowMs, requestId };
  // A request's `pk` has its whole org and key, so a second copy is not worth another write unit.
  const mayOutgrowUnit = claim.steps || table.schema || Buffer.byteLength(pk + requestId) > SHORT_NAMES_BYTES;
  const roomBytes = mayOutgrowUnit && isRequestPk(pk) ? spareBytesOf(table.schema, claim) : undefined;
  claim.lastAttempt = encodeLastAttempt(last, parentOperation?.pk ?? pk, roomBytes);
  return claim;
}

function termsOf(attempt: Attempt, seen: Entry | undefined, nowMs: number): Terms {
  const { canonical, parentOperation } = attempt;
  if (parentOperation) {
    const expiresAt = parentOperation.endsAt + STEP_GRACE_SECONDS;
    // No step starts in the last minute before TTL may delete its item, since a finished one would then look new.
    const leaseEndsAtMs = checkLease(Math.min(parentOperation.leaseEndsAtMs, (expiresAt - 60) * 1000));
    return { canonical, leaseEndsAtMs, expiresAt, graceSeconds: STEP_GRACE_SECONDS };
  }
  const leaseEndsAtMs = nowMs + leaseMs(attempt);
  // A claim that expired before its lease would let a second run start beside the first.
  const leaseEndsAt = Math.ceil(leaseEndsAtMs / 1000);
  const anew = {
    leaseEndsAtMs,
    expiresAt: Math.max(Math.ceil(nowMs / 1000) + attempt.ttlSeconds, leaseEndsAt),
    keyIds: keyIdsOf(attempt, undefined),
  };
  if (!seen || !('ownerToken' in seen) || endOf(seen) * 1000 <= nowMs) return { ...anew, canonical };

  // The operation goes on, and keeps the hash that `downstreamKey` is made from.
  if (seen.state === 'paused' && !seen.steps) return { ...anew, canonical: seen.canonical };
  // It may have steps, and they all end when it does, so it keeps its end too.
  const expiresAt = Math.max(endOf(seen), leaseEndsAt);
  const graceSeconds = expiresAt - endOf(seen);
  const keyIds = keyIdsOf(attempt, seen.keyIds);
  return { canonical: seen.canonical, leaseEndsAtMs, expiresAt, graceSeconds, steps: seen.steps, keyIds };
}

/** Each attempt encrypts its steps with its own first key, and whoever goes on must be able to read them all. */
function keyIdsOf({ keys }: Attempt, earlier: Claim['keyIds']): Claim['keyIds'] {
  const key = keys.keyring.encryptsWith;
  return key === 'none' || earlier?.includes(key.id) ? earlier : [...(earlier ?? []), key.id];
}

/** A process that has stalled may already have a successor. */
export function checkLease(endsAtMs: number): number {
  if (endsAtMs - Date.now() < LAST_MOMENT_MS)
    throw new Error('The lease ran out before the work could start');
  return endsAtMs;
}
