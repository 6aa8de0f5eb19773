// What a key's or a step's state means, and what a retry will meet there. That depends on the steps around it too.
import { isSameRequest, type State } from '../../lambda/idempotency/store/entry.ts';
import { isBarrier } from '../forget/barrier.ts';
import type { Target } from '../target.ts';
import { type Found, readable, type View } from './read-key.ts';

/** In these states a retry goes in, and reaches the steps inside. */
export const isEnterable = ({ state }: Found): boolean => ['free', 'paused', 'abandoned'].includes(state);

const PAST: Record<State, string> = {
  free: 'it has expired',
  running: 'an attempt holds it until its lease ends',
  paused: 'an attempt failed after some of its steps',
  abandoned: 'an attempt did not finish',
  unknown: 'an atMostOnce attempt may have taken effect',
  finished: 'it ran, and does not run again',
  unreadable: 'the item is damaged or from a later release',
};

export function meaningOf(view: View, names: Target['names']): string {
  const { target } = view;
  if (isForgetting(target))
    return 'forget --with-steps has not finished, and no retry runs until it has: run it again';
  if (!target.item) {
    const scope = names.org === undefined ? 'name' : 'org';
    const given = names.step ? `${scope}, key and step` : `${scope} and key`;
    return `nothing is stored under that ${given}; if you expected something, check them, the table and its schema`;
  }
  return [pastOf(view), ...retryOf(view)].join('; ');
}

export const isForgetting = ({ state, entry }: Found): boolean => state !== 'free' && isBarrier(entry);

/** For a record whose last attempt answered early: the steps that it left out, which may be none. */
export function unreachedStepsOf({ state, entry }: Found): (readonly string[])[] | undefined {
  return state === 'finished' ? readable(entry)?.steps?.unreached : undefined;
}

function pastOf({ target }: View): string {
  const { state, content, entry } = target;
  const unreached = unreachedStepsOf(target);
  if (unreached) {
    const missed =
      unreached.length > 0 ? 'every step that an earlier attempt had reached' : 'any step or downstreamKey';
    return `a retry ${content.failed ? 'failed' : 'answered'} without reaching ${missed}, so it may be half done`;
  }
  if (content.failed) return 'it threw, and its failure is kept';
  if (state === 'paused' && !readable(entry)?.steps)
    return 'an attempt failed after it gave out a downstreamKey, so another service may have acted';
  return PAST[state];
}

function retryOf({ key, outer, target, steps, isListIncomplete }: View): string[] {
  const closed = outer.find((found) => !isEnterable(found));
  if (closed) return [`no retry reaches it while ${subjectOf(closed)} is ${closed.state}`];

  const obstacle = obstacleAt(target, key);
  if (obstacle || !isEnterable(target)) {
    const unknown = steps.filter(({ state }) => state === 'unknown');
    return [
      `a retry ${obstacle ?? 'gets what is stored'}`,
      ...unknown.map(
        (step) => `${subjectOf(step)} may or may not have taken effect, and no retry reaches it`,
      ),
    ];
  }

  const retry = target.state === 'free' ? 'the next request' : 'a retry of the same request';
  const stops = steps
    .filter((step) => steps.every((other) => isEnterable(other) || !isInside(step, other)))
    .flatMap((step) => {
      const stop = obstacleAt(step, key);
      return stop ? `at ${subjectOf(step)} ${stop}` : [];
    });
  const skips = steps.some(({ state }) => state === 'finished')
    ? ' again, and skips its finished steps'
    : ' again';
  const clauses = [
    stops.length > 0
      ? `${retry} starts it again, but ${stops.join(', and ')}`
      : `${retry} runs it${target.state === 'free' ? '' : skips}`,
  ];
  if (steps.some(({ content }) => content.stored === 'encrypted'))
    clauses.push('an encrypted result may be a kept failure, which is thrown again');
  // An attempt that crashed in an atMostOnce step has not listed it.
  if (isListIncomplete)
    clauses.push('a step that is not listed may stop it too, and list finds any that is unknown');
  if (target === key && key.state !== 'free') clauses.push('any other request gets the 409');
  return clauses;
}

/** What a retry that reaches this key or step gets, unless it gets a stored result or may run it. */
function obstacleAt(found: Found, key: Found): string | undefined {
  const { state, content, labels } = found;
  const orGoesOn = labels.length > 0 ? ' unless the handler catches that' : '';
  if (isEnterable(found)) return undefined;
  if (isForgetting(found)) return 'is refused until forget --with-steps is run again';
  if (isDifferentRequest(found, key)) return 'gets the 409 since that step belongs to a different request';
  if (state === 'running') return 'waits for the attempt that is running, or gets the 429';
  if (state === 'unknown') return `gets the 410 (idempotency_outcome_unknown)${orGoesOn}`;
  if (state === 'unreadable' || content.stored === 'damaged') return 'gets the 503';
  if (content.stored === 'not kept') return `gets the 410 (idempotency_response_unavailable)${orGoesOn}`;
  return content.failed ? 'gets the same error' : undefined;
}

/** A step that `forget` left behind, under a key that another request has taken since. */
function isDifferentRequest(step: Found, key: Found): boolean {
  const [own, keys] = [readable(step.entry), readable(key.entry)];
  if (!own || !keys || key.state === 'free' || (own.state === 'running' && !own.atMostOnce)) return false;
  return !isSameRequest(own, keys);
}

export function isInside(step: Found, { labels }: Found): boolean {
  return step.labels.length > labels.length && labels.every((label, depth) => label === step.labels[depth]);
}

export function subjectOf({ labels }: Found): string {
  return labels.length === 0 ? 'the key' : `the step ${JSON.stringify(labels)}`;
}
