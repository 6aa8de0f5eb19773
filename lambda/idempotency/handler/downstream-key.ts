import { randomUUID } from 'node:crypto';
import { digestOf } from '../store/keys.ts';
import { scopeOf } from './context.ts';

/**
 * An idempotency key to pass to another service, such as a payment API: 43 URL-safe characters. It is the
 * same on every attempt at this operation, and differs for any other org, key, fingerprint, step or label.
 * On a request with no key, it is unique to the invocation.
 */
export function downstreamKey(context: object, label: string): string {
  const scope = scopeOf(context, 'downstreamKey');
  if (typeof label !== 'string') throw new TypeError("downstreamKey takes a label, such as 'refund'.");
  const { root, labels } = scope.within ?? { root: scope, labels: [] };
  const claim = root.run?.claim;
  // Other services remember the result: a change here would repeat operations that are retried across a deploy.
  if (claim) return digestOf([claim.pk, claim.canonical ?? claim.fingerprint, ...labels, label]);
  root.nonce ??= randomUUID();
  return digestOf([root.nonce, ...labels, label]);
}
