// A claim that `forget --with-steps` puts on a key or a step while it deletes the steps inside. Without it, a retry
// could run with some of those steps forgotten and the rest replayed: a new charge, say, and the old order.
//
// Retries wait for it as for any claim. It is `atMostOnce`, so if the command stops halfway they go on being
// refused. It keeps the key's list, so the command can be run again.
import { randomUUID } from 'node:crypto';
import { whileStill } from '../../lambda/idempotency/protocol/guards.ts';
import { type Claim, type Entry, isClaimOf, type Readable } from '../../lambda/idempotency/store/entry.ts';
import { type Item, itemOf } from '../../lambda/idempotency/store/item.ts';
import { put, type Table } from '../../lambda/idempotency/store/store.ts';
import { CALL_MS, failureOf } from '../table.ts';

const TOKEN_PREFIX = 'forget:';
const LEASE_MS = 60_000;

export function isBarrier(entry: Entry | undefined): boolean {
  return entry?.state === 'running' && entry.ownerToken.startsWith(TOKEN_PREFIX);
}

/** Gives the barrier's item, or `undefined` if `pk` no longer holds what was seen. */
export async function putBarrier(
  table: Table,
  { pk, entry: seen }: { pk: string; entry: Entry | undefined },
  key: Readable,
  { steps, lastAttempt }: Pick<Claim, 'steps' | 'lastAttempt'>,
): Promise<Item | undefined> {
  const leaseEndsAtMs = Date.now() + LEASE_MS;
  const barrier: Claim = {
    state: 'running',
    pk,
    fingerprint: key.fingerprint,
    canonical: key.canonical,
    ownerToken: TOKEN_PREFIX + randomUUID(),
    atMostOnce: true,
    leaseEndsAtMs,
    expiresAt: Math.max(key.expiresAt, Math.ceil(leaseEndsAtMs / 1000)),
    steps,
    lastAttempt,
    // The steps that are still there need these keys, as they did before.
    keyIds: seen && 'keyIds' in seen ? seen.keyIds : undefined,
  };
  try {
    const { written, found } = await put(table, barrier, whileStill(seen), CALL_MS);
    // The claim that stops this put may be an earlier copy of it, whose reply was lost.
    return written || isClaimOf(barrier.ownerToken, found) ? itemOf(barrier) : undefined;
  } catch (error) {
    throw await failureOf(table, 'PutItem', error, 'Nothing was deleted. Run this command again.');
  }
}
