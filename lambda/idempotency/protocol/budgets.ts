// How long each part of an attempt may take, given what is left of the invocation.
import { LAST_TRY_MS } from '../store/retry.ts';

export interface Timed {
  /** Infinity when there is no Lambda context. */
  remainingMs(): number;
}

/** With less than this left, an answer may come from an early timeout while the handler runs on. */
export const LAST_MOMENT_MS = 1000;

/** Code can run a little past its deadline, and instances' clocks differ. */
const LEASE_MARGIN_MS = 2000;
export const LEASE_WITHOUT_CONTEXT_MS = 60_000;
const CALL_MS = 4000;
const RECORD_MS = 10_000;
/** Kept back from the deadline, to hand the response to Lambda. */
const RETURN_MS = 200;
/** Kept back from waiting for steps, to write the record as well. */
const SETTLE_MS = 500;

export function leaseMs({
  remainingMs,
  leaseWithoutDeadlineMs,
}: Timed & { leaseWithoutDeadlineMs: number }): number {
  const leftMs = remainingMs();
  return leftMs === Infinity ? leaseWithoutDeadlineMs : leftMs + LEASE_MARGIN_MS;
}

/** One claim, read or release. It takes half of what is left at most, so that what follows has time too. */
export function callMs({ remainingMs }: Timed): number {
  return Math.max(LAST_TRY_MS, Math.min(CALL_MS, remainingMs() / 2));
}

/** A duplicate's wait. It may have to run the handler afterwards. */
export function waitMs({ mode, remainingMs }: Timed & { mode: { waitMs: number } }): number {
  return Math.min(mode.waitMs, remainingMs() / 2);
}

/** The wait for steps that are still running when their parent ends. */
export function stepsMs({ remainingMs }: Timed): number {
  const leftMs = remainingMs();
  return leftMs - Math.min(SETTLE_MS, leftMs / 2);
}

/** Recording or committing. It stops short of the deadline: a caller that gets its answer does not retry. */
export function recordMs({ remainingMs }: Timed): number {
  const leftMs = remainingMs();
  return Math.min(RECORD_MS, leftMs - Math.min(RETURN_MS, leftMs / 3));
}
