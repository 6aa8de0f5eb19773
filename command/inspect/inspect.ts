import { readArguments } from '../arguments.ts';
import { openTable } from '../table.ts';
import { TARGET_HELP, TARGET_OPTIONS, targetOf } from '../target.ts';
import { say } from '../terminal.ts';
import { look } from './read-key.ts';
import { linesOf, reportOf } from './report.ts';

const help = `Usage: middy-idempotency-key inspect KEY (--org ORG | --name NAME) [--step LABEL]... [--json] [--response]

Shows a key's state (free, running, paused, abandoned, unknown, finished or unreadable), what a retry will
meet, its last attempt, its times, the stored status and size, and its steps with their states. A kept failure is
shown as FAILED. It changes nothing.

  --json          Print one JSON object.
  --response      Also print the stored response or failure, which may hold secrets.
${TARGET_HELP}`;

const options = { ...TARGET_OPTIONS, json: { type: 'boolean' }, response: { type: 'boolean' } } as const;

export async function inspect(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'KEY', options });
  if (!parsed) return;
  const { json, response = false } = parsed.values;
  const target = targetOf(parsed.operand, parsed.values);
  const view = await look(await openTable(target), target);
  say(...(json ? [JSON.stringify(reportOf(view, target, response))] : linesOf(view, target, response)));
}
