// The claims that an attempt has left in the table.
import type { Run } from '../../lambda/idempotency/handler/run/run.ts';
import { whileOwnedBy } from '../../lambda/idempotency/protocol/guards.ts';
import type { Claim } from '../../lambda/idempotency/store/entry.ts';
import { put, type Table } from '../../lambda/idempotency/store/store.ts';
import { tableFailed } from '../report/errors.ts';
import type { Subject, TableCall } from './trace.ts';

/** Something with `atMostOnce` that retries are refused, because its outcome is unknown. */
export interface Doubt {
  subject: Subject;
  /** Its function had returned, so all of its effects did happen. */
  ranToItsEnd: boolean;
}

const LEASE_CALL_MS = 5000;

export class Claims {
  readonly #left = new Map<Run, { table: Table; call: TableCall }>();

  noteApplied(run: Run, { around: _, ...table }: Table, call: TableCall): void {
    if (call.kind === 'claim' || call.kind === 'seal') this.#left.set(run, { table, call });
    else if (call.kind !== 'read' && call.kind !== 'piece') this.#left.delete(run);
  }

  /** One that is inside another is left out, since no retry gets as far as it. */
  doubts(callersOf: (run: Run) => Run[]): Doubt[] {
    const isInDoubt = (run: Run): boolean =>
      Boolean((this.#left.get(run)?.call.entry as Claim | undefined)?.atMostOnce);
    return [...this.#left]
      .filter(([run]) => isInDoubt(run) && !callersOf(run).some(isInDoubt))
      .map(([run, { call }]) => ({ subject: call.subject, ranToItsEnd: run.verdict === 'store' }));
  }

  /** Does what time would do to them. */
  async endLeases(): Promise<void> {
    const ends = [...this.#left.values()]
      .filter(({ call }) => call.kind === 'claim')
      .map(({ table, call }) => {
        const claim = call.entry as Claim;
        return put(table, { ...claim, leaseEndsAtMs: Date.now() - 1 }, whileOwnedBy(claim), LEASE_CALL_MS);
      });
    await Promise.all(ends).catch((error: unknown) => {
      throw tableFailed(error);
    });
  }
}
