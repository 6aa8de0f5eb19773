import { readArguments } from './arguments.ts';
import { linesOf, look } from './report.ts';
import { openTable } from './table.ts';
import { TARGET_HELP, TARGET_OPTIONS, targetOf } from './target.ts';
import { say } from './terminal.ts';

const help = `Usage: middy-idempotency-key inspect KEY (--org ORG | --name NAME) [--step LABEL]... [--json] [--response]

Shows a key's state (free, running, abandoned, unknown, finished or unreadable), its times, and the stored status
and size. It changes nothing.

  --json          Print one JSON object.
  --response      Also print the stored response, which may hold secrets.
${TARGET_HELP}`;

const options = { ...TARGET_OPTIONS, json: { type: 'boolean' }, response: { type: 'boolean' } } as const;

export async function inspect(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'KEY', options });
  if (!parsed) return;
  const { json, response = false } = parsed.values;
  const target = targetOf(parsed.operand, parsed.values);
  const { report } = await look(await openTable(target.tableName), target, response);
  say(...(json ? [JSON.stringify(report)] : linesOf(report)));
}
