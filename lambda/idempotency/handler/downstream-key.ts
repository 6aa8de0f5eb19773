import { randomUUID } from 'node:crypto';
import { digestOf } from '../store/keys.ts';
import { runOf } from './enclosing.ts';

/**
 * An idempotency key to pass to another service, such as a payment API: 43 URL-safe characters. It is the
 * same on every attempt at this operation, and differs for any other org, key, fingerprint, step or label.
 * On a request with no key, it is unique to the invocation.
 */
export function downstreamKey(context: object, label: string): string {
  const { root, fields } = runOf(context, 'downstreamKey');
  if (typeof label !== 'string') throw new TypeError("downstreamKey takes a label, such as 'refund'.");
  const labels = [...(fields.step ?? []), label];
  const claim = root.hold?.claim;
  // Other services remember the result: a change here would repeat operations that are retried across a deploy.
  if (claim) return digestOf([claim.pk, claim.canonical ?? claim.fingerprint, ...labels]);
  root.nonce ??= randomUUID();
  return digestOf([root.nonce, ...labels]);
}
