// What to do about a failure. The calls that fakes got often show its exact cause. Otherwise the cause is guessed
// from the moments at which the same total went wrong.

import { type ServiceCall, type Subject, type TableCall, type Trace, tagOf } from '../attempt/trace.ts';
import type { Effects, Totals } from '../fakes/effects.ts';
import { nameOf, SENT_AGAIN, SENT_TWICE } from '../trials/moments.ts';
import { endingAfterError } from '../trials/trial.ts';
import { doubtsOf, type Failure } from './findings.ts';
import {
  APP_CONTEXT,
  CAUGHT_TIMEOUT,
  CHECK,
  HIDDEN_ERROR,
  MISMATCH,
  NOT_WRITTEN,
  RACE,
  SKIPPED,
  SQL_UPDATE,
  TRIPPED,
  UNPROTECTED,
} from './fixes.ts';

/** What is known of the operation from its clean run. */
export interface Operation {
  effects: Effects;
  added: Totals;
  trace: Trace;
  /** What `invoke` gave. */
  value?: unknown;
}

/** A call that took effect. */
type Effect = ServiceCall & { hadKey: boolean };

/** `alike` has every failure of the same kind in the same total, this one too. */
export function adviceFor(failure: Failure, alike: Failure[], operation: Operation): string[] {
  const advice = forKind(failure, alike, operation);
  if (operation.trace.via !== 'app') return advice;
  const isEventStream = Object(operation.value).headers?.['content-type']?.startsWith('text/event-stream');
  if (isEventStream && (advice === CAUGHT_TIMEOUT || advice === CHECK)) return [...advice, ...HIDDEN_ERROR];
  return advice.some((line) => line.includes('(context')) ? [...advice, APP_CONTEXT] : advice;
}

function forKind(failure: Failure, alike: Failure[], operation: Operation): string[] {
  const { kind } = failure;
  if (kind === 'mismatch') return MISMATCH;
  if (kind === 'check')
    return alike.some((each) => lacksWhatAStepWrote(each, operation)) ? NOT_WRITTEN : CHECK;
  if (kind === 'repeated') return forRepeat(failure, alike, operation);
  return (
    forCaught410(failure, operation) ??
    forError(failure) ??
    (kind === 'lost' ? forLoss(alike, operation) : TRIPPED)
  );
}

function forRepeat(failure: Failure, alike: Failure[], operation: Operation): string[] {
  if (alike.some(({ trial }) => trial.moment === SENT_AGAIN)) return UNPROTECTED;
  if (alike.some(({ trial }) => trial.moment === SENT_TWICE)) return RACE;
  const repeated = callRepeatedByRetry(failure, operation);
  if (repeated) return forRepeatedCall(repeated, operation);
  // No call to a fake was repeated, so another fake of the same total has stood in for it.
  const isFallback = operation.effects.fakesOf(failure.finding.effect).length > 0;
  // If a crash alone repeats a plain total, a fake's error is not the cause.
  const needsError = alike.every(({ seen }) => seen.attempts[0]?.trace.failedCall);
  const advice = (isFallback || needsError) && forError(failure);
  if (advice) return advice;
  // An effect is repeated until its own step is recorded. If it is outside the steps, that is so for several.
  const [owner, ...others] = subjectsAt(alike, 'crash before', ['record', 'commit']);
  const isOne = owner && others.every((other) => other.name === owner.name);
  const unknown = unknownSubjectOf(failure);
  if (unknown && (isFallback || (isOne && unknown.name === owner.name)))
    return [
      got410(unknown, operation),
      'That part may have taken effect, so do nothing in its place. Go on without it, or throw the error on.',
    ];
  const commit =
    operation.trace.via || owner?.kind === 'step'
      ? 'commit inside a step: step(context, label, (ctx) => commit(ctx, writes, result))'
      : 'commit(context, writes, result)';
  return [
    'The retry did it again. The fix depends on what the effect is:',
    `  - A DynamoDB write: make it with ${commit}.`,
    '  - A call to an API that takes keys, or a new row with a unique column: give it downstreamKey(context, label).',
    ...SQL_UPDATE,
    `  - Anything else: ${isOne ? atMostOnceFor(owner, operation) : OWN_STEP}.`,
  ];
}

function forRepeatedCall({ subject, hadKey, isAtMostOnce }: Effect, operation: Operation): string[] {
  if (hadKey && !isAtMostOnce)
    return [
      'The retry did it again, because it sent the service a new key. Send downstreamKey(context, label), with a label',
      'that is the same on every attempt.',
    ];
  if (isAtMostOnce)
    return [
      `atMostOnce let the retry do it again, because ${subject ? 'shouldRetry gave true' : "the handler's status said that nothing was done"}.`,
      'That is right only after an error that proves that nothing happened, and never after a timeout.',
    ];
  return [
    'The retry did it again. The fix depends on the service:',
    '  - If it takes idempotency keys, send it downstreamKey(context, label), and give its fake the option "key".',
    `  - If it takes none, ${atMostOnceFor(subject, operation)}.`,
  ];
}

const OWN_STEP = 'give it a step of its own, with { atMostOnce: true }';

/** The option belongs on `owner` if the effect is all that it does. Absent, `owner` is the handler. */
function atMostOnceFor(owner: Subject | undefined, operation: Operation): string {
  const { added, trace } = operation;
  const tag = owner && owner.kind !== 'request' ? tagOf(owner) : undefined;
  const ownCalls = trace.serviceCalls.filter((call) => siteTagOf(call) === tag);
  const hasOtherWork =
    Object.values(added).filter((count) => count !== 0).length > 1 ||
    trace.calls.some(({ kind, subject }) => kind === 'commit' || subject?.kind === 'step');
  // The middleware's options may serve other routes too.
  if (!tag && operation.trace.via === 'app') return OWN_STEP;
  if (ownCalls.length > 1 || (owner?.kind !== 'step' && hasOtherWork)) return OWN_STEP;
  return `give ${owner && tag ? labelOf(owner) : 'wrap'} the option { atMostOnce: true }`;
}

/** For a trial in which a fake failed, if what the handler made of that is the cause. */
function forError({ trial, seen }: Failure): string[] | undefined {
  const [first, ...retries] = seen.attempts.map(({ trace }) => trace);
  const failed = first?.failedCall;
  if (!first || !failed) return undefined;
  const { subject } = failed;
  const isTimeout = trial.injections[0]?.fault.kind === 'timeout';
  const wasRecorded = first.callsAfterFailure.some(
    (call) => call.kind === 'record' && call.subject === subject,
  );
  if (subject && wasRecorded && seen.answers.some(({ isRetried }) => isRetried))
    return [
      `The failure of ${labelOf(subject)} was kept, so every retry throws it again. Make shouldRetry give true for an`,
      'error that may pass, such as a timeout. Catch any other, and give a final answer.',
    ];
  const later = first.callsAfterFailure;
  const hasActed = later.some(({ kind }) => kind === 'service' || kind === 'claim');
  if (isTimeout) return hasActed || endingAfterError(seen) ? CAUGHT_TIMEOUT : undefined;

  if (
    !(hasActed || trial.secondEnding) ||
    !retries.some((trace) => effectsIn(trace).some((call) => isSameSite(call, failed)))
  )
    return undefined;
  return [
    'The handler acted on the error, but the retry made the call again, and took the other branch. Keep the failure:',
    subject?.kind === 'step' && !failed.isAtMostOnce
      ? `give ${labelOf(subject)} a shouldRetry that gives false for that error.`
      : 'make the call in a step that catches that error, and returns a result that says so.',
  ];
}

function forCaught410(failure: Failure, operation: Operation): string[] | undefined {
  const unknown = unknownSubjectOf(failure);
  return (
    unknown && [
      got410(unknown, operation),
      'It skipped this effect too, and answered as usual. Put nothing else in the try that catches the 410.',
    ]
  );
}

function unknownSubjectOf({ seen }: Failure): Subject | undefined {
  return seen.answers.some(({ isUnknown }) => isUnknown) ? doubtsOf(seen)[0]?.subject : undefined;
}

function got410(subject: Subject, { trace }: Operation): string {
  return `The outcome of ${nameOf(subject, trace.subjects)} was unknown, so the retry got a 410 there, and the handler caught it.`;
}

function forLoss(alike: Failure[], { trace }: Operation): string[] {
  const [committer] = subjectsAt(alike, 'crash after', ['commit']);
  if (!committer) return SKIPPED;
  // A commit ends only its own step, so it is not why a retry left out the steps beside it.
  const stepsBeside = ({ subjects }: Trace): number =>
    subjects.filter(({ parent }) => parent && committer.parent && tagOf(parent) === tagOf(committer.parent))
      .length;
  const retries = alike.flatMap(({ seen }) => seen.attempts.slice(1));
  if (retries.some((retry) => stepsBeside(retry.trace) < stepsBeside(trace))) return SKIPPED;
  const name = nameOf(committer, trace.subjects);
  return [
    `Once ${name} has committed, a retry does not run it again, so whatever follows the commit is lost.`,
    committer.kind === 'step'
      ? `Move that effect into a step of its own, after ${name}.`
      : 'Call commit inside a step, and give that effect a step of its own after it.',
  ];
}

/** A wrong id leaves a body as long as it was, and a missing part does not. */
function lacksWhatAStepWrote({ seen }: Failure, operation: Operation): boolean {
  const lengthOf = (value: unknown): number => {
    const body = Object(value).body ?? value;
    return typeof body === 'string' ? body.length : Number.NaN;
  };
  const skipsAStep = ({ subjects, calls }: Trace): boolean =>
    subjects.some(
      (step) => step.parent && !calls.some(({ kind, subject }) => subject === step && isEnd(kind)),
    );
  return (
    operation.trace.via !== undefined &&
    seen.attempts.slice(1).some(({ trace }) => skipsAStep(trace)) &&
    seen.answers.some(({ value }) => lengthOf(value) < lengthOf(operation.value))
  );
}

/** A call to one of the total's fakes that took effect too often, because its function was run again. */
function callRepeatedByRetry({ finding, seen }: Failure, { effects, trace }: Operation): Effect | undefined {
  const done = seen.attempts.flatMap((attempt) => effectsIn(attempt.trace));
  return done.find((call) => {
    const same = done.filter((other) => isSameSite(call, other));
    return (
      effects.fakesOf(finding.effect).includes(call.service) &&
      same.some(({ run }) => run !== call.run) &&
      same.length > effectsIn(trace).filter((other) => isSameSite(call, other)).length
    );
  });
}

function effectsIn(trace: Trace): Effect[] {
  return trace.serviceCalls.flatMap((call) => {
    const reply = trace.replyTo(call);
    return reply?.kind === 'acted' ? [{ ...call, hadKey: reply.hadKey }] : [];
  });
}

function subjectsAt(failures: Failure[], fault: string, kinds: TableCall['kind'][]): Subject[] {
  return failures.flatMap(({ trial }) => {
    const last = trial.injections.at(-1);
    const isThere =
      last?.fault.kind === fault && last.call.kind !== 'service' && kinds.includes(last.call.kind);
    return isThere && last.call.subject ? [last.call.subject] : [];
  });
}

const isEnd = (kind: string): boolean => kind === 'record' || kind === 'commit';
const siteTagOf = ({ subject }: ServiceCall): string | undefined => subject && tagOf(subject);
const isSameSite = (one: ServiceCall, two: ServiceCall): boolean =>
  one.service === two.service && siteTagOf(one) === siteTagOf(two);
const labelOf = ({ kind, name }: Subject): string =>
  `${kind === 'step' ? 'step' : 'function'} ${JSON.stringify(name)}`;
