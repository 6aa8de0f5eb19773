// What an item means to one attempt, and the guard that holds DynamoDB to the same reading.
import {
  type Entry,
  type Guard,
  isSameRequest,
  type State,
  stateOf,
  unexpiredStateOf,
} from '../store/entry.ts';
import type { Attempt, Hold } from './attempt.ts';
import { owns } from './operation.ts';

/** A key expires by the clock. A step lasts as long as the attempt is part of its operation. */
export function stateFor({ within }: Attempt, entry: Entry | undefined): State {
  if (!within || !entry || entry.state === 'unreadable') return stateOf(entry, Date.now());
  return owns(within, entry) ? unexpiredStateOf(entry, Date.now()) : 'free';
}

/**
 * Whether the item belongs to a different request. A step's plain claim never does: it holds no result, and may
 * be only a late copy of a call. The key above it has already decided which request may run.
 */
export function isAnothers(attempt: Attempt, entry: Entry | undefined): boolean {
  if (!entry || entry.state === 'unreadable' || isSameRequest(entry, attempt)) return false;
  return !(attempt.within && entry.state === 'running' && !entry.atMostOnce);
}

/** Whether this attempt may have the key. It says when to try; a guard decides. */
export function isOpen(attempt: Attempt, entry: Entry | undefined): boolean {
  const state = stateFor(attempt, entry);
  const mayGoOn = state === 'paused' || (state === 'abandoned' && !attempt.mode.atMostOnce);
  return state === 'free' || (mayGoOn && !isAnothers(attempt, entry));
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
    : { requires: 'free', request: attempt, nowMs: Date.now() };
