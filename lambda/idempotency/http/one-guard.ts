// Middleware inside an app shares a request with no other guard. The outer one's replay would skip all that stands
// between the two, and the inner one would wait for the outer one's claim.
import { setupError } from '../handler/options.ts';
import type { Identified } from './gate.ts';
import type { HttpRun, ResponsePolicy } from './policy.ts';

/** The keyed requests whose handlers this one was called from, and that have not ended. Innermost first. */
export function runsAround({ outer }: ResponsePolicy): HttpRun[] {
  if (!outer) return [];
  const isKeyed = outer.isOpen && outer.identity.key !== undefined;
  return [...(isKeyed ? [outer] : []), ...runsAround(outer.policy)];
}

/** An adapter may have cut a prefix from the path, and the two guards may take their keys from different places. */
export function isSameRequest({ run, request }: Identified, outer: HttpRun): boolean {
  const other = outer.policy.request;
  if (other?.method !== request.method) return false;
  if (!other.path.replace(/\/$/, '').endsWith(request.path.replace(/\/$/, ''))) return false;
  if (outer.identity.key === run.identity.key) return true;
  const headers = [run, outer].map(({ policy }) => policy.settings.header.toLowerCase());
  return headers.every((name) => other.header(name) === request.header(name));
}

/** Gives the error for the inner guard to throw. Whatever answer that turns into, `outers` must not store it. */
export function twoGuardsError(outers: HttpRun[]): TypeError {
  for (const { policy } of outers) policy.noteNotRun();
  return setupError(
    'this request has two guards. Take wrap off the app, and give each route one idempotency() middleware. ' +
      'If a route sends a request of its own, give it another key, such as a downstreamKey.',
  );
}
