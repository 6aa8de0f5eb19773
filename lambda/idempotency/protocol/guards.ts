// What an item means to one attempt, and the conditions that make DynamoDB check the same thing at each write.
import {
  type Entry,
  type Guard,
  isSameRequest,
  type State,
  stateOf,
  unexpiredStateOf,
} from '../store/entry.ts';
import { MOST_GUARDED_KEYS } from '../store/store.ts';
import type { Attempt, Hold } from './attempt.ts';

/** A key expires by the clock. A step lasts as long as the attempt is part of its operation. */
export function stateFor({ parentOperation }: Attempt, entry: Entry | undefined): State {
  if (!parentOperation || !entry || entry.state === 'unreadable') return stateOf(entry, Date.now());
  return parentOperation.owns(entry) ? unexpiredStateOf(entry, Date.now()) : 'free';
}

/**
 * Whether the item belongs to a different request. A step's plain claim never does: it holds no result, and may
 * be only a late copy of a call. The key above it has already decided which request may run.
 */
export function isDifferentRequest(attempt: Attempt, entry: Entry | undefined): boolean {
  if (!entry || entry.state === 'unreadable' || isSameRequest(entry, attempt)) return false;
  return !(attempt.parentOperation && entry.state === 'running' && !entry.atMostOnce);
}

/** The id of an encryption key that an unfinished operation names, and that this attempt does not have. */
export function missingKeyId(attempt: Attempt, entry: Entry | undefined): string | undefined {
  const named = entry && 'keyIds' in entry ? entry.keyIds : undefined;
  return named?.find((id) => !ownKeyIds(attempt).includes(id));
}

function ownKeyIds({ keys, mode }: Attempt): string[] {
  const ids = [...new Set(keys.keyring.decryptsWith.map(({ id }) => id))];
  return mode.opensWith === 'claim' ? ids : ids.slice(0, MOST_GUARDED_KEYS);
}

/** Only a hint. The conditional write makes the real decision. */
export function canClaim(attempt: Attempt, entry: Entry | undefined): boolean {
  const state = stateFor(attempt, entry);
  const mayGoOn = state === 'paused' || (state === 'abandoned' && !attempt.mode.atMostOnce);
  return (
    state === 'free' || (mayGoOn && !isDifferentRequest(attempt, entry) && !missingKeyId(attempt, entry))
  );
}

export const whileOwnedBy = ({ ownerToken }: { ownerToken: string }): Guard => ({
  requires: 'claim',
  ownerToken,
});

export function whileStill(seen: Entry | undefined): Guard {
  if (!seen) return { requires: 'absent' };
  if (seen.state === 'paused' || (seen.state === 'running' && !seen.atMostOnce))
    return { requires: 'unsealed', ownerToken: seen.ownerToken };
  return { requires: 'expired', expiresAt: seen.expiresAt };
}

export const whileHeld = ({ attempt, claim }: Hold): Guard =>
  attempt.mode.opensWith === 'claim'
    ? whileOwnedBy(claim)
    : { requires: 'free', request: attempt, nowMs: Date.now(), keyIds: ownKeyIds(attempt) };
