// What can become of a keyed call.

/**
 * Why a request, a step or a `once` call was refused.
 *
 * @example
 * const isWorthRetrying = (code: RefusalCode) =>
 *   code === 'idempotency_request_in_progress' || code === 'idempotency_store_unavailable';
 */
export type RefusalCode =
  | 'idempotency_key_invalid'
  | 'idempotency_key_required'
  | 'idempotency_org_missing'
  | 'idempotency_key_reused'
  | 'idempotency_response_unavailable'
  | 'idempotency_outcome_unknown'
  | 'idempotency_request_in_progress'
  | 'idempotency_store_unavailable';

/** The two 410s. No retry gets past them, so a function may carry on without the step that got one. */
export function isPermanent(code: RefusalCode): boolean {
  return code === 'idempotency_outcome_unknown' || code === 'idempotency_response_unavailable';
}

/**
 * What became of one keyed request, or one call of a `once` function.
 *
 * @example
 * const onOutcome = ({ kind, key }: Outcome) => console.log(`${key}: ${kind}`);
 */
export interface Outcome {
  /**
   * - `ran`: the handler ran and the key has a record.
   * - `freed`: the handler threw or gave a response that is not stored, and a retry will run it. The key
   *   was deleted, unless `paused` is set.
   * - `unrecorded`: the handler ran, but the key was neither recorded nor freed.
   * - `replayed`: the caller got the stored response.
   * - `refused`: the caller got the refusal named by `code`.
   */
  kind: 'ran' | 'freed' | 'unrecorded' | 'replayed' | 'refused';
  /** Absent if the request was refused for its key or for having no org, and for `once`. */
  org: string | undefined;
  /** Absent if the request was refused for having no key. */
  key: string | undefined;
  code: RefusalCode | undefined;
  /** The request, or one of its steps, took over an abandoned claim, so the operation may have run before. */
  tookOver: boolean;
  /** The `name` of the `once` function. Absent for a request. */
  name?: string;
  /** Set if a step was refused with `idempotency_outcome_unknown`, even if the handler then went on. */
  stepUnknown?: true;
  /**
   * Set if this attempt left the key paused: the operation has steps or has given out a `downstreamKey`, so part
   * of it may be done. Only a retry of the same request may go on.
   */
  paused?: true;
  /** Set if this attempt took up a paused key. If it failed too, `paused` is set as well. */
  resumed?: true;
}
