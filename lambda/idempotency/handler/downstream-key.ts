import { hash, randomUUID } from 'node:crypto';
import { invocationOf } from './invocation.ts';

/**
 * An idempotency key to pass to another service, such as a payment API: 43 URL-safe characters. It is the
 * same on every attempt at this operation, and differs for any other org, key, fingerprint or label. On a
 * request with no key, it is unique to the invocation.
 */
export function downstreamKey(context: object, label: string): string {
  const invocation = invocationOf(context, 'downstreamKey');
  if (typeof label !== 'string') throw new TypeError("downstreamKey takes a label, such as 'refund'.");
  const attempt = invocation.run?.attempt;
  if (!attempt) invocation.nonce ??= randomUUID();
  // Other services remember the result: a change here would repeat operations that are retried across a deploy.
  const parts = attempt ? [attempt.pk, attempt.fingerprint, label] : [invocation.nonce, label];
  return hash('sha256', JSON.stringify(parts), 'base64url');
}
