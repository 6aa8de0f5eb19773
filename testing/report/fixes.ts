// The advice that is the same for every handler. `advice.ts` chooses among it.

const READ_IN_A_STEP = [
  "If a check or a read comes before a write, the retry sees the first attempt's write. Put that check in a step of",
  'its own, and return what it found, so that every attempt gets the same.',
];

export const MISMATCH = [
  'The service got a key that it knew with other arguments, and a real one refuses that on every retry. Make random',
  'ids and times in an earlier step, so that each attempt sends the same. Give each call a label of its own.',
  ...READ_IN_A_STEP,
];
export const CHECK = [
  'The answer does not agree with what was done. Usually an id is made outside the step that saves it, so the retry',
  'answers with a new one: return it from that step. Or the handler catches an error, and answers as if all was well.',
  ...READ_IN_A_STEP,
];
export const NOT_WRITTEN = [
  'The retry skipped a step that had finished, so what that step writes to the stream or to a variable is missing.',
  'Return that text from the step. If this attempt has not written it, write it after the step.',
];
export const UNPROTECTED = [
  'That effect happens even when the operation has finished, so nothing protects it. Move it inside the function',
  "that you give to wrap or once, or after an app's middleware. If it is there already, concurrency: 'optimistic' is",
  'running that function for every repeat, and protects only the writes of commit: use the default concurrency.',
];
export const RACE = [
  "Both copies ran. concurrency: 'race' allows that, and protects only the writes of commit. Make the effect with",
  'commit or downstreamKey, or use the default concurrency and give it a step with { atMostOnce: true }.',
];
export const CAUGHT_TIMEOUT = [
  'A call that times out may have taken effect, but the handler went on as if it had not. Fall back, try again or give',
  'up only after an error that proves that nothing happened. Throw any other error on, so that the caller retries.',
  "If an SDK tried again by itself, send it a key or turn its retries off, as maxAttempts: 1 does in AWS's.",
];
export const SKIPPED = [
  'The retry skipped it. Usually the handler sees something that an earlier attempt did, and takes the rest for',
  'done. Give each effect a step of its own, and leave it to the steps to skip what has been done.',
  ...READ_IN_A_STEP,
];
export const TRIPPED = [
  'The caller never got the answer of the clean run. Usually the retry trips over what an earlier attempt left.',
  ...READ_IN_A_STEP,
  'If the write itself fails on something such as a row that already exists, make it with commit inside a step, or',
  'let the retry know its own row by downstreamKey.',
];
export const SQL_UPDATE = [
  '  - An UPDATE in SQL: begin a transaction by inserting that key into a unique column, with ON CONFLICT DO NOTHING.',
  '    Make the UPDATE in the same transaction, and only if that row was new.',
];
export const HIDDEN_ERROR = [
  `An event stream that fails must send "event: error". Hono's streamSSE hides a throw, and sends that event only if`,
  'you give it an error handler as its third argument.',
];
export const APP_CONTEXT = "In an app, the context is c.get('idempotency') or req.idempotency.";
