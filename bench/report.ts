// Figures as Markdown, ready for docs/performance.md.

/** A limit's text, and whether it was met. */
export type Limit = [text: string, met: boolean];
export type Row = (string | number | Limit)[];

export interface Run {
  /** Gives the number of samples to take, from the number for a full run. */
  few(samples: number): number;
  heapGrowth: number;
}

export const times = (ratio: number): string => `${ratio.toFixed(2)}×`;
export const mib = (bytes: number): string => `${(bytes / 2 ** 20).toFixed(1)} MiB`;

/** Unlike a limit, an aim does not fail the command. */
export const aim = (text: string, met: boolean): string => `${text}: ${met ? 'met' : 'not met'}`;

/** Prints a table under a line that says how it was measured. A limit that is missed fails the command. */
export function table(method: string, header: string[], rows: Row[]): void {
  const lineOf = (row: Row): string => `| ${header.map((_, index) => cellOf(row[index])).join(' | ')} |`;
  console.log(
    [method, '', lineOf(header), `${'|---'.repeat(header.length)}|`, ...rows.map(lineOf), ''].join('\n'),
  );
}

function cellOf(cell: Row[number] = ''): string {
  if (!Array.isArray(cell)) return String(cell);
  const [text, met] = cell;
  if (met) return text;
  process.exitCode = 1;
  return `**MISSED:** ${text}`;
}
