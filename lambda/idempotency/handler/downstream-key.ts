import { digestOf } from '../store/keys.ts';
import { runOf } from './enclosing.ts';

/**
 * A key to send to a service that takes idempotency keys, or to put in a unique column, so that it acts once.
 * It is the same on every attempt at this request, and differs for any other org, key, request, step or label.
 * It has 43 URL-safe characters. On a request with no key, every invocation gets a new one.
 *
 * @example
 * await stripe.refunds.create({ charge }, { idempotencyKey: downstreamKey(context, 'refund') });
 */
export function downstreamKey(context: object, label: string): string {
  const { root, labels: stepLabels } = runOf(context, 'downstreamKey');
  if (typeof label !== 'string') throw new TypeError("downstreamKey takes a label, such as 'refund'.");
  const labels = [...stepLabels, label];
  const claim = root.hold?.claim;
  // Other services remember the result: a change here would repeat operations that are retried across a deploy.
  if (claim) return digestOf([claim.pk, claim.canonical ?? claim.fingerprint, ...labels]);
  return digestOf([root.nonce, ...labels]);
}
