import { readArguments } from '../arguments.ts';
import { openTable } from '../table.ts';
import { TARGET_HELP, TARGET_OPTIONS, targetOf } from '../target.ts';
import { say } from '../terminal.ts';
import { look } from './read-key.ts';
import { recoveryOf } from './recovery.ts';
import { linesOf, reportOf } from './report.ts';

const help = `Usage: middy-idempotency-key inspect KEY (--org ORG | --name NAME) [--step LABEL]... [--json] [--response]

Shows a key's state (free, running, paused, abandoned, unknown, finished or unreadable), what a retry will
meet, its last attempt, its times, the stored status and size, and its steps with their states. A kept failure is
shown as FAILED. For an unknown outcome, it prints the forget commands that let it run again. It changes nothing.

  --json          Print one JSON object.
  --response      Also print the stored response or failure, which may hold secrets. It cannot print one that
                  is encrypted.
${TARGET_HELP}`;

const options = { ...TARGET_OPTIONS, json: { type: 'boolean' }, response: { type: 'boolean' } } as const;

export async function inspect(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'KEY', options });
  if (!parsed) return;
  const { json, response = false } = parsed.values;
  const target = targetOf(parsed.operand, parsed.values);
  const table = await openTable(target);
  const view = await look(table, target);
  if (json) say(JSON.stringify(reportOf(view, target, response)));
  else say(...linesOf(view, target, response), ...(await recoveryOf(table, target, view)));
}
