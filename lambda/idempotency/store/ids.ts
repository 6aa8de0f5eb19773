import { hash, randomUUID } from 'node:crypto';

/**
 * An id in the form of a UUID. Instances that were restored from one snapshot can share their random state, so the
 * request's ids are mixed in. So is the time, since a request may have no id, and Lambda's own retries keep theirs.
 */
export function uniqueId(...requestIds: (string | undefined)[]): string {
  const seed = `${randomUUID()} ${Date.now()} ${process.hrtime.bigint()} ${requestIds}`;
  const hex = hash('sha256', seed, 'hex');
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${hex.slice(12, 16)}-${hex.slice(16, 20)}-${hex.slice(20, 32)}`;
}
