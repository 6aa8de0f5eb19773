// The error of a failed crash test: what went wrong with each effect, and then what to do about it.
import { adviceFor, type Operation } from './advice.ts';
import { describeError } from './errors.ts';
import type { Failure } from './findings.ts';

const MOST_LINES = 20;

/** Who threw a failure's error. */
const THROWERS: Partial<Record<Failure['kind'], string>> = {
  status: 'The last attempt',
  mismatch: 'The fake',
  check: 'check',
};

export function errorOf(headline: string, failures: Failure[], operation: Operation): Error {
  // Effects that need the same advice share it.
  const byAdvice = new Map<string, Failure[]>();
  for (const alike of byTotal(failures))
    for (const failure of alike) {
      const advice = adviceFor(failure, alike, operation).join('\n');
      byAdvice.set(advice, [...(byAdvice.get(advice) ?? []), failure]);
    }
  const paragraphs = [...byAdvice].flatMap(([advice, group]) => [
    byTotal(group).flatMap(linesOf).join('\n'),
    [advice, ...firstErrorOf(group)].join('\n'),
  ]);
  const error = new Error([headline, ...paragraphs].join('\n\n'));
  return Object.assign(error, { findings: failures.map(({ finding }) => finding) });
}

function byTotal(failures: Failure[]): Failure[][] {
  const groups = new Map<string, Failure[]>();
  for (const failure of failures) {
    const name = `${failure.kind} ${failure.finding.effect}`;
    groups.set(name, [...(groups.get(name) ?? []), failure]);
  }
  return [...groups.values()];
}

function linesOf(group: Failure[]): string[] {
  const lines = [...new Set(group.map(lineOf))];
  if (lines.length <= MOST_LINES) return lines;
  return [
    ...lines.slice(0, MOST_LINES),
    `  and ${lines.length - MOST_LINES} more, which are in the error's findings`,
  ];
}

function lineOf({ kind, finding: { effect, actual, expected }, trial }: Failure): string {
  if (kind === 'check') return `  check failed ${trial.when}`;
  const what = kind === 'mismatch' ? 'a known key with other arguments' : `${actual}, not ${expected}`;
  return `  ${effect}: ${what}, ${trial.when}`;
}

function firstErrorOf(group: Failure[]): string[] {
  const thrown = group.find(({ error }) => error !== undefined);
  return thrown ? [`${THROWERS[thrown.kind]} threw ${describeError(thrown.error)}`] : [];
}
