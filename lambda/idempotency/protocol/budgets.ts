// How long each part of a request may take, given what is left of the invocation.
import { LAST_TRY_MS } from '../store/retry.ts';

interface Timed {
  /** Infinity when there is no Lambda context. */
  remainingMs(): number;
}

const STEP_MS = 4000;
const RECORD_MS = 10_000;
/** Kept back from the deadline, to hand the response to Lambda. */
const RETURN_MS = 200;

/** One claim, read or release. It takes half of what is left at most, so that what follows has time too. */
export function stepMs({ remainingMs }: Timed): number {
  return Math.max(LAST_TRY_MS, Math.min(STEP_MS, remainingMs() / 2));
}

/** A duplicate's wait. It may have to run the handler afterwards. */
export function waitMs({
  settings,
  remainingMs,
}: Timed & { settings: { concurrency: string; waitMs: number } }): number {
  return settings.concurrency === 'reject' ? 0 : Math.min(settings.waitMs, remainingMs() / 2);
}

/** Recording or committing. It stops short of the deadline: a caller that gets its answer does not retry. */
export function recordMs({ remainingMs }: Timed): number {
  const leftMs = remainingMs();
  return Math.min(RECORD_MS, leftMs - Math.min(RETURN_MS, leftMs / 3));
}
