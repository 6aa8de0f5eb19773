import type { Hold } from '../protocol/attempt.ts';
import { pauseIfFree } from '../protocol/give-up.ts';
import { digestOf } from '../store/keys.ts';
import { runOf } from './run/enclosing.ts';
import type { Run } from './run/run.ts';

/**
 * A key to send to a service that takes idempotency keys, or to put in a unique column, so that it acts once.
 * It is the same on every attempt at this request, and differs for any other org, key, request, step or label.
 * It has 43 URL-safe characters. On a request with no key, every invocation gets a new one.
 *
 * The service may act even if its call fails. So once this has been called, a failure pauses the key: the same
 * request can go on, and any other gets a 409.
 *
 * @example
 * await stripe.refunds.create({ charge }, { idempotencyKey: downstreamKey(context, 'refund') });
 */
export function downstreamKey(context: object, label: string): string {
  const run = runOf(context, 'downstreamKey', label);
  if (typeof label !== 'string') throw new TypeError("downstreamKey takes a label, such as 'refund'.");
  const { root } = run;
  if (!root.hold) return digestOf([root.nonce, ...run.labels, label]);
  reserveKey(root, root.hold);
  const { pk, canonical, fingerprint } = root.hold.claim;
  // Other services remember the result: a change here would repeat operations that are retried across a deploy.
  return digestOf([pk, canonical ?? fingerprint, ...run.labels, label]);
}

/** From now on the key belongs to this request: another body would get another `downstreamKey`, and act again. */
function reserveKey(root: Run, hold: Hold): void {
  const mayBeFreed = hold.attempt.mode.opensWith === 'claim' && !hold.operation.mayBeHalfDone;
  root.markMayBeHalfDone();
  if (!mayBeFreed) return;
  // The function may have failed already, and left a branch running, as `Promise.all` does.
  root.ending?.then(({ kind, paused }) => {
    const isReserved = kind === 'ran' || paused || root.verdict === 'still running';
    return isReserved ? undefined : pauseIfFree(hold);
  });
}
