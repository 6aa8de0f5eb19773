// Commands for an operator to paste. Callers choose keys, so every word is quoted for bash and zsh.
import type { Target } from './target.ts';
import { UNPRINTABLE } from './terminal.ts';

/** No argument of a process can hold a NUL or half of a surrogate pair. */
export const isTypeable = (text: string): boolean => text.isWellFormed() && !text.includes('\0');

function quoted(word: string): string {
  if (/^[\w@%+:,./-]+$/.test(word)) return word;
  // The terminal would get JSON's escape for such a character, and a shell would take that for other text.
  const bytesOf = (character: string): string =>
    Buffer.from(character).toString('hex').replace(/../g, '\\x$&');
  const inside = word.replaceAll("'", "'\\''").replace(UNPRINTABLE, (found) => `'$'${bytesOf(found)}''`);
  return `'${inside}'`;
}

/** A value that begins with a dash would otherwise be read as another option. */
function optionOf(name: string, value: string | undefined): string[] {
  return value === undefined ? [] : [`--${name}${value.startsWith('-') ? '=' : ' '}${quoted(value)}`];
}

export function stepOptionsOf(labels: readonly string[]): string[] {
  return labels.flatMap((label) => optionOf('step', label));
}

/** It names the table too, so that it means the same in a shell with other variables. */
export function forgetCommandOf(target: Target, labels: readonly string[], ...flags: string[]): string {
  const { key, org, name } = target.names;
  const options = [
    ...optionOf('org', org),
    ...optionOf('name', name),
    ...stepOptionsOf(labels),
    ...flags,
    ...optionOf('table', target.tableName),
    ...optionOf('table-schema', JSON.stringify(target.schema)),
  ];
  const words = key.startsWith('-') ? [...options, '--', quoted(key)] : [quoted(key), ...options];
  return `npx middy-idempotency-key forget ${words.join(' ')}`;
}
