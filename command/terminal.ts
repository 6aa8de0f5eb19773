// All that the command prints goes through here, because callers choose keys and much of what is stored.
import { createInterface } from 'node:readline';

/** C0 and C1 controls, bidirectional and other invisible marks, line separators and lone surrogates. */
export const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Cs}]/gu;

/** The escapes are JSON's, so a line of JSON still parses to the same value. */
function printable(lines: string[]): string {
  const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const escapeCharacter = (character: string): string => character.split('').map(escapeUnit).join('');
  return lines.map((line) => `${line.replace(UNPRINTABLE, escapeCharacter)}\n`).join('');
}

export function say(...lines: string[]): void {
  process.stdout.write(printable(lines));
}

export function warn(...lines: string[]): void {
  process.stderr.write(printable(lines));
}

/** Gives `work` one line of the terminal to rewrite, and wipes it afterwards. A file or a pipe gets none of it. */
export async function withProgress<T>(work: (show: (text: string) => void) => Promise<T>): Promise<T> {
  let width = 0;
  const show = (text: string): void => {
    if (!process.stderr.isTTY) return;
    process.stderr.write(`\r${text.padEnd(width)}\r`);
    width = text.length;
  };
  try {
    return await work(show);
  } finally {
    if (width > 0) show('');
  }
}

/** Anything but a yes is a no, the end of the input included. */
export async function confirm(question: string): Promise<boolean> {
  process.stderr.write(`${question} [y/N] `);
  for await (const answer of createInterface({ input: process.stdin })) return /^\s*y(es)?\s*$/i.test(answer);
  return false;
}
