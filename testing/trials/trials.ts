// Everything that is done to an operation. Each trial ends with the final answer of each of its callers.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { countdown } from '../../lambda/idempotency/store/retry.ts';
import type { Answer } from '../attempt/answer.ts';
import { type Call, isAlike, type Trace } from '../attempt/trace.ts';
import type { Caller } from './caller.ts';
import type { CleanRun } from './clean-run.ts';
import { crashAt, type Fault, isCrash, momentOf, SENT_AGAIN, SENT_TWICE } from './moments.ts';
import { endingAfterError, type Injection, type Observation, type Trial } from './trial.ts';

const CRASHES: Fault[] = [{ kind: 'crash before' }, { kind: 'crash after' }];

export function trialsOf({ trace, steady }: CleanRun): Trial[] {
  const withFaults = trace.calls.flatMap((call) =>
    faultsOf(call).map((fault) => {
      const moment = momentOf(fault, call, trace);
      const when = isCrash(fault) ? `after ${crashAt(moment)}` : moment;
      return { moment, when, injections: [{ fault, call, id: trace.idOf(call, steady) }] };
    }),
  );
  const withNone = (moment: string): Trial => ({ moment, when: moment, injections: [] });
  // Sending it again comes first, because a short `ttlSeconds` may soon forget the key.
  return [withNone(SENT_AGAIN), ...withFaults, withNone(SENT_TWICE)];
}

/** If the handler has dealt with a fake's error by itself, it took a path that the clean run did not. */
export function sequelsOf({ steady }: CleanRun, trial: Trial, seen: Observation): Trial[] {
  const secondEnding = endingAfterError(seen);
  const trace = seen.attempts[0]?.trace;
  if (trial.secondEnding || !secondEnding || !trace) return [];
  // A crash around a fake's call ends as one before the next call to DynamoDB does, if there is a next.
  const calls = trace.callsAfterFailure.filter(
    (call) => call.kind !== 'service' || call === trace.calls.at(-1),
  );
  return calls.flatMap((call) =>
    CRASHES.map((fault) => {
      const moment = `${trial.moment}, and then ${crashAt(momentOf(fault, call, trace))}`;
      const injections = [...trial.injections, { fault, call, id: trace.idOf(call, steady) }];
      return { moment, when: moment, injections, secondEnding };
    }),
  );
}

export function runTrial(caller: Caller, clean: CleanRun, trial: Trial): Promise<Observation> {
  const key = trial.moment === SENT_AGAIN ? clean.key : randomUUID();
  return caller.observe(key, trial.when, () =>
    trial.moment === SENT_TWICE ? sendTwice(caller, key) : send(caller, key, clean, trial),
  );
}

function faultsOf(call: Call): Fault[] {
  if (call.kind !== 'service') return [...CRASHES, { kind: 'lost reply' }];
  const { errors, timeouts } = call.service;
  return [
    ...CRASHES,
    ...(timeouts.length > 0 ? timeouts : [undefined]).map((error): Fault => ({ kind: 'timeout', error })),
    ...errors.map((error): Fault => ({ kind: 'refusal', error })),
  ];
}

async function send(caller: Caller, key: string, clean: CleanRun, trial: Trial): Promise<Answer[]> {
  const waiting = new Set<Injection>(trial.injections);
  const faultAt = (made: Call, trace: Trace): Fault | undefined => {
    const due = [...waiting].find(
      ({ call, id }) => isAlike(made, call) && trace.idOf(made, clean.steady) === id,
    );
    if (due) waiting.delete(due);
    return due?.fault;
  };
  const { ending, invocation } = await caller.attempt(key, { faultAt });
  const lingerLeftMs = countdown(invocation.isCutShort ? clean.lingerMs : 0);
  const [missed] = waiting;
  // Timing decides how often a duplicate looks at its key, and how far parallel steps get after an error.
  if (missed && missed.call.kind !== 'read' && !trial.secondEnding)
    throw new Error(
      `crashTest cannot check this handler, because it did not take the clean run's path with a new key: it never ` +
        `came to the moment ${momentOf({ kind: 'crash before' }, missed.call, clean.trace)}. Make it take one path.`,
    );
  if (ending === 'killed' && trial.injections.some(isCrashAfterKeyedCall)) await nextSecond();
  const answer = await caller.finish(key, ending);
  // A call that the first attempt left on its way must not be counted in the next trial.
  if (lingerLeftMs() > 0) await sleep(lingerLeftMs());
  return [answer];
}

function isCrashAfterKeyedCall({ fault, call }: Injection): boolean {
  return fault.kind === 'crash after' && call.kind === 'service' && call.service.takesKeys;
}

/** A real retry comes later, so an argument that holds the time in seconds must differ. The clock may be frozen. */
async function nextSecond(): Promise<void> {
  const dueAtMs = (Math.floor(Date.now() / 1000) + 1) * 1000;
  const leftMs = countdown(1000);
  while (Date.now() < dueAtMs && leftMs() > 0) await sleep(Math.min(dueAtMs - Date.now(), leftMs()));
}

/** Neither copy hears from DynamoDB until both have called it, so they overlap however quick the handler is. */
async function sendTwice(caller: Caller, key: string): Promise<Answer[]> {
  const arrivals: (() => void)[] = [];
  const bothHaveCalled = Promise.all([0, 1].map(() => new Promise<void>((arrive) => arrivals.push(arrive))));
  const copies = arrivals.map((arrive) => {
    const holdReply = (): Promise<unknown> => {
      arrive();
      return bothHaveCalled;
    };
    return caller.attempt(key, { holdReply }).finally(arrive);
  });
  // If one fails, the other must not be left running.
  await Promise.allSettled(copies);
  const answers: Answer[] = [];
  for (const { ending } of await Promise.all(copies)) answers.push(await caller.finish(key, ending));
  return answers;
}
