// Handlers that work, but probably not as their authors think. Nothing here changes what is done.
import { isDeepStrictEqual } from 'node:util';
import type { Result, Snapshot } from '../handler/run/result.ts';
import type { Run } from '../handler/run/run.ts';
import { log } from '../protocol/log.ts';

export function warnIfNotAsCommitted(run: Run, committed: Snapshot, result: Result): void {
  if ('error' in result || !differs(run.snapshotOf(result), committed)) return;
  const message =
    "The answer differs from what was committed, which is what replays. If a step called commit, give it the step's own context and not the handler's; in a framework, commit inside a step";
  log('warn', message, run.logFields);
}

function differs({ payload: a }: Snapshot, { payload: b }: Snapshot): boolean {
  if (a instanceof Error || b instanceof Error) return a instanceof Error !== b instanceof Error;
  return a.json !== b.json && !isDeepStrictEqual(JSON.parse(a.json), JSON.parse(b.json));
}

export function warnIfInStep({ steps, engine, logFields }: Run): void {
  const step = steps.running.slice(0, 1);
  if (step.length > 0 && engine.isFirstWarning('stream'))
    log('warn', 'Bytes were written during a step; a retry that skips it must write them too', {
      ...logFields,
      step,
    });
}
