import { log } from '../protocol/log.ts';
import type { Run } from './run/run.ts';

/** What JavaScript makes of a missing value, or of an object, where text is needed. */
const PLACEHOLDERS = ['undefined', 'null', '[object Object]'];

/** Such a key still counts, since callers may rely on that. */
export function warnIfPlaceholderKey(run: Run): void {
  const { key = '' } = run.identity;
  if (!PLACEHOLDERS.includes(key) || !run.engine.isFirstWarning('placeholder key')) return;
  const message = `The key is the text "${key}", so different operations probably share it, and only the first runs. Have the caller send a unique key for each, such as a UUID`;
  log('warn', message, run.logFields);
}
