// Setups that work as they always have, but probably not as their authors think. Nothing here changes what is done.
import { isDeepStrictEqual } from 'node:util';
import type { Result, Snapshot } from '../handler/result.ts';
import type { Run } from '../handler/run.ts';
import { log } from '../protocol/log.ts';

export function warnIfNotAsCommitted(run: Run, result: Result): void {
  const { committed } = run.commits;
  if (!committed || 'error' in result || !differs(run.snapshotOf(result), committed)) return;
  const message =
    'The answer differs from what was committed, which is what replays; in a framework, commit inside a step';
  log('warn', message, run.logFields);
}

function differs({ payload: a }: Snapshot, { payload: b }: Snapshot): boolean {
  if (a instanceof Error || b instanceof Error) return a instanceof Error !== b instanceof Error;
  return a.json !== b.json && !isDeepStrictEqual(JSON.parse(a.json), JSON.parse(b.json));
}
