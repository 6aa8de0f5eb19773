// The message of a failed crash test: what went wrong with each effect, and then what to do about it.
import { describeError } from './errors.ts';
import type { Failure } from './findings.ts';
import { inSentence, nameOf, SENT_AGAIN } from './moments.ts';
import type { Subject } from './trace.ts';

const MOST_LINES = 20;

export function messageOf(failures: Failure[], trials: number, subjects: Subject[]): string {
  const groups = new Map<string, Failure[]>();
  for (const failure of failures) {
    const name = `${failure.kind} ${failure.finding.effect}`;
    groups.set(name, [...(groups.get(name) ?? []), failure]);
  }
  // Effects that need the same advice share it.
  const linesByAdvice = new Map<string, string[]>();
  for (const group of groups.values()) {
    const advice = adviceFor(group, subjects).join('\n');
    linesByAdvice.set(advice, [...(linesByAdvice.get(advice) ?? []), ...linesOf(group)]);
  }
  const failed = new Set(failures.map(({ trial }) => trial)).size;
  return [
    `This handler is not safe to retry: ${failed} of ${trials} trials failed.`,
    ...[...linesByAdvice].flatMap(([advice, lines]) => [lines.join('\n'), advice]),
  ].join('\n\n');
}

function linesOf(group: Failure[]): string[] {
  const all = group.map(({ finding: { effect, actual, expected, moment } }) => {
    return `  ${effect}: ${actual}, not ${expected}, ${inSentence(moment)}`;
  });
  const lines = [...new Set(all)];
  if (lines.length <= MOST_LINES) return lines;
  return [
    ...lines.slice(0, MOST_LINES),
    `  and ${lines.length - MOST_LINES} more, which are in the error's findings`,
  ];
}

function adviceFor(group: Failure[], subjects: Subject[]): string[] {
  const { kind } = group[0] as Failure;
  if (kind === 'repeated') return adviceForRepeat(group);
  if (kind === 'lost') return adviceForLoss(group, subjects);
  const thrown = group.find(({ error }) => error !== undefined);
  return [
    'The caller never got the answer of the clean run. Usually the retry trips over what an earlier attempt left,',
    'such as a row that already exists. Make that write with commit, or let the retry know its own row by downstreamKey.',
    ...(thrown ? [`The last attempt threw ${describeError(thrown.error)}`] : []),
  ];
}

function adviceForRepeat(group: Failure[]): string[] {
  if (group.some(({ trial }) => trial.moment === SENT_AGAIN))
    return [
      'That effect happens even when the operation has finished, so nothing protects it. Move it inside the function',
      "that you give to wrap or once. If it is there already, concurrency: 'optimistic' is running that function for",
      'every repeat, and protects only the writes of commit: use the default concurrency.',
    ];
  if (group.some(({ trial }) => !trial.at))
    return [
      "Both copies ran. concurrency: 'race' allows that, and protects only the writes of commit. Make the effect with",
      'commit or downstreamKey, or use the default concurrency and give it a step with { atMostOnce: true }.',
    ];
  // An effect is repeated until its own step is recorded. If it is outside the steps, that is so for several.
  const [owner, ...others] = subjectsAt(group, 'crash before', ['record', 'commit']);
  const isOneStep = owner?.kind === 'step' && others.every((other) => other.name === owner.name);
  const lastResort = isOneStep
    ? `give step ${JSON.stringify(owner.name)} the option { atMostOnce: true }`
    : 'give it a step of its own, with { atMostOnce: true }';
  return [
    'The retry did it again. The fix depends on what the effect is:',
    '  - A DynamoDB write: make it with commit(context, writes, result).',
    '  - A call to an API that takes keys, or a row with a unique column: give it downstreamKey(context, label).',
    `  - Anything else: ${lastResort}.`,
  ];
}

function adviceForLoss(group: Failure[], subjects: Subject[]): string[] {
  const [committer] = subjectsAt(group, 'crash after', ['commit']);
  if (!committer)
    return [
      'The retry skipped it. Usually the handler sees something that an earlier attempt did, and takes the rest for',
      'done. Give each effect a step of its own, and leave it to the steps to skip what has been done.',
    ];
  const name = nameOf(committer, subjects);
  return [
    `Once ${name} has committed, a retry does not run it again, so whatever follows the commit is lost.`,
    committer.kind === 'step'
      ? `Move that effect into a step of its own, after ${name}.`
      : 'Call commit inside a step, and give that effect a step of its own after it.',
  ];
}

function subjectsAt(group: Failure[], fault: string, kinds: string[]): Subject[] {
  return group.flatMap(({ trial: { at } }) =>
    at?.fault === fault && kinds.includes(at.call.kind) ? [at.call.subject] : [],
  );
}
