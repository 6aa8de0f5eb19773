// What happens to an attempt in a trial, in the words of someone who knows only their own handler.
import type { Call, CallKind, Subject } from './trace.ts';

export type Fault = 'crash before' | 'crash after' | 'lost reply';

/** `@` stands for the handler, the `once` function or the step. */
const WORDS: Record<CallKind, [before: string, after: string]> = {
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

export const SENT_AGAIN = 'when it was sent again after it had finished';
export const SENT_TWICE = 'when it was sent twice at once';

/** `all` is every subject of the operation. */
export function momentOf(fault: Fault, { subject, kind }: Call, all: Subject[]): string {
  const [before, after] = (subject.kind === 'request' && REQUEST_WORDS[kind]) || WORDS[kind];
  const moment = (fault === 'crash before' ? before : after).replace('@', () => nameOf(subject, all));
  return fault === 'lost reply' ? `when DynamoDB's reply was lost ${moment}` : moment;
}

/** A moment as the end of a sentence. */
export function inSentence(moment: string): string {
  if (moment.startsWith('when')) return moment;
  return `after a crash ${moment.startsWith('after') ? 'just ' : ''}${moment}`;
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
