// All that differs between the concurrency modes, and between `wrap`, `once` and `step`.

const OPENINGS = { wait: 'claim', reject: 'claim', race: 'read', optimistic: 'nothing' } as const;

export interface ModeSettings {
  concurrency: keyof typeof OPENINGS;
  /** The longest that a duplicate waits. */
  waitMs: number;
  /** An unsure attempt is never followed by another. */
  atMostOnce: boolean;
}

export interface Mode extends Omit<ModeSettings, 'concurrency'> {
  /** What comes before the function. Without a claim, duplicates can run, and only the record is guarded. */
  opensWith: 'claim' | 'read' | 'nothing';
  /** If another attempt has the key by the end, this one gives that attempt's result in place of its own. */
  replaysWinner: boolean;
  /** A result that is not known to be recorded is withheld, since a retry could get a different one. */
  needsRecord: boolean;
}

export function modeOf(
  entryPoint: 'wrap' | 'once' | 'step',
  { concurrency, waitMs, atMostOnce }: ModeSettings,
): Mode {
  const opensWith = OPENINGS[concurrency];
  return {
    opensWith,
    waitMs: concurrency === 'reject' ? 0 : waitMs,
    atMostOnce,
    replaysWinner: entryPoint !== 'wrap' || opensWith === 'nothing',
    // Later steps build on a step's value. For `wrap` and `once`, withholding it would only cause the retry.
    needsRecord: (entryPoint === 'step' && !atMostOnce) || opensWith === 'nothing',
  };
}
