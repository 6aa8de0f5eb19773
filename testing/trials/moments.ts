// What happens to an attempt in a trial, in the words of someone who knows only their own handler.
import type { Call, ServiceCall, Subject, TableCall, Trace } from '../attempt/trace.ts';

/** A `lost reply` is DynamoDB's. A `timeout` and a `refusal` are a fake's, and `error` is one of the user's list. */
export interface Fault {
  kind: 'crash before' | 'crash after' | 'lost reply' | 'timeout' | 'refusal';
  error?: unknown;
}

/** `@` stands for the handler, the `once` function or the step. */
const WORDS: Record<TableCall['kind'], [before: string, after: string]> = {
  read: ['before @ was looked up', 'after @ was looked up'],
  claim: ['before @ was claimed', 'after @ was claimed, before it ran'],
  piece: ['before the large result of @ was stored', 'after a part of the large result of @ was stored'],
  record: ['before @ was recorded', 'after @ was recorded'],
  commit: ['before @ committed', 'after @ committed'],
  list: ['after @ committed and ended', 'after @ committed and ended, before its caller was answered'],
  release: ['after @ failed, before it was freed for a retry', 'after @ failed and was freed for a retry'],
  pause: ['after @ failed, before it was paused for a retry', 'after @ failed and was paused for a retry'],
  seal: ['after @ failed, before its retries were blocked', 'after @ failed and its retries were blocked'],
};

const REQUEST_WORDS: Partial<typeof WORDS> = {
  read: ['before the key was looked up', 'after the key was looked up'],
  claim: ['before the key was claimed', 'after the key was claimed, before @ ran'],
  record: ['after @ ended, before its response was recorded', 'after the response of @ was recorded'],
};

export const CLEAN_RUN = 'in the clean run';
export const SENT_AGAIN = 'when it was sent again after it had finished';
export const SENT_TWICE = 'when it was sent twice at once';

export const isCrash = ({ kind }: Fault): boolean => kind === 'crash before' || kind === 'crash after';

/** `trace` is the one that has the call. */
export function momentOf(fault: Fault, call: Call, trace: Trace): string {
  if (call.kind === 'service') return serviceMomentOf(fault, call, trace);
  const { subject, kind } = call;
  const [before, after] = (subject.kind === 'request' && REQUEST_WORDS[kind]) || WORDS[kind];
  const moment = (fault.kind === 'crash before' ? before : after).replace('@', () =>
    nameOf(subject, trace.subjects),
  );
  return fault.kind === 'lost reply' ? `when DynamoDB's reply was lost ${moment}` : moment;
}

/** The moment of a crash, as it follows "after" or "and then". */
export function crashAt(moment: string): string {
  return `a crash ${moment.startsWith('after') ? 'just ' : ''}${moment}`;
}

/** It says no more than is needed to tell `subject` from the others. */
export function nameOf(subject: Subject, all: Subject[]): string {
  const { kind, name, key, parent } = subject;
  const roots = all.filter((other) => !other.parent);
  if (parent) {
    const isPlain = !parent.parent && (roots.length === 1 || parent.kind === 'request');
    return `step ${JSON.stringify(name)}${isPlain ? '' : ` in ${nameOf(parent, all)}`}`;
  }
  const hasNamesakes = roots.some((other) => other.kind === kind && other.name === name && other.key !== key);
  const plain = kind === 'request' ? 'the handler' : `function ${JSON.stringify(name)}`;
  return hasNamesakes ? `${plain} for the key ${JSON.stringify(key)}` : plain;
}

function serviceMomentOf(fault: Fault, call: ServiceCall, trace: Trace): string {
  const name = nameOfCall(call, trace);
  const tookEffect = trace.replyTo(call)?.kind === 'acted';
  if (fault.kind === 'refusal')
    return `after ${name} turned the call away with ${nameOfError(fault.error, call.service.errors)}`;
  if (fault.kind === 'crash before') return `before ${name} was called`;
  const moment = `after ${name} ${tookEffect ? 'took effect' : 'was called'}`;
  if (fault.kind !== 'timeout') return moment;
  if (fault.error === undefined) return `${moment} and then timed out`;
  return `${moment} and then failed with ${nameOfError(fault.error, call.service.timeouts)}`;
}

function nameOfCall(call: ServiceCall, trace: Trace): string {
  const { effect, subject } = call;
  const namesakes = trace.serviceCalls.filter((other) => other.effect === effect);
  const neighbours = namesakes.filter((other) => other.subject === subject);
  const place =
    subject && neighbours.length < namesakes.length ? ` in ${nameOf(subject, trace.subjects)}` : '';
  return `${effect}${place}${neighbours.length > 1 ? ` (call ${neighbours.indexOf(call) + 1})` : ''}`;
}

function nameOfError(error: unknown, all: readonly unknown[]): string {
  const label = labelOf(error);
  const hasNamesakes = all.some((other) => other !== error && labelOf(other) === label);
  return hasNamesakes ? `${label} (error ${all.indexOf(error) + 1})` : label;
}

/** `fetch` has the code in `cause`, and the AWS SDK tells its errors by `name`. Stripe's are all named `Error`, and have a `type`. */
function labelOf(error: unknown): string {
  if (Object(error) !== error) return JSON.stringify(String(error));
  const { code, cause, name, type, message } = Object(error);
  return String(
    code ||
      cause?.code ||
      (name !== 'Error' && name) ||
      type ||
      (message ? JSON.stringify(message) : 'an error'),
  );
}
