import { readOptions } from '../arguments.ts';
import { UsageError } from '../failure.ts';
import { openTable } from '../table.ts';
import { TABLE_HELP, TABLE_OPTIONS, tableOf } from '../target.ts';
import { say, warn, withProgress } from '../terminal.ts';
import { filterOf, mayPass, passes } from './filter.ts';
import { findHalfDone } from './half-done.ts';
import { lineOf, rowsOf } from './rows.ts';

const help = `Usage: middy-idempotency-key list [--org ORG | --name NAME] [--older-than AGE] [--newer-than AGE] [--json]

Finds every unexpired operation that is paused, abandoned or unknown, has a step whose outcome is unknown, or was
answered by a retry before its steps were reached. It shows them oldest first, and changes nothing. It SCANS THE WHOLE
TABLE, and needs dynamodb:Scan and dynamodb:GetItem.

  --org ORG       Only this org's requests.
  --name NAME     Only the calls of this once function.
  --older-than AGE
                  Only those whose last attempt is at least this old, such as 90s, 15m, 2h or 1d.
  --newer-than AGE
                  Only those whose last attempt is at most this old. A row with no time is left out.
  --json          Print one JSON object a line.
${TABLE_HELP}`;

const options = {
  ...TABLE_OPTIONS,
  org: { type: 'string' },
  name: { type: 'string' },
  'older-than': { type: 'string' },
  'newer-than': { type: 'string' },
  json: { type: 'boolean' },
} as const;

export async function list(args: string[]): Promise<void> {
  const parsed = readOptions(args, { help, options });
  if (!parsed) return;
  if (parsed.positionals.length > 0)
    throw new UsageError('list takes only options. Put quotes around any value that has a space.');
  const { org, name, json } = parsed.values;
  const filter = filterOf(parsed.values);
  const table = await openTable(tableOf(parsed.values));

  let readCount = 0;
  const findings = await withProgress((show) =>
    findHalfDone(
      table,
      (attempt) => mayPass(filter, attempt),
      (scannedCount) => {
        readCount += scannedCount;
        show(`Read ${readCount.toLocaleString('en-US')} items...`);
      },
    ),
  );
  const all = rowsOf(findings);
  const rows = all.filter((row) => passes(filter, row));
  for (const row of rows) say(json ? JSON.stringify(row) : lineOf(row));
  if (rows.length === 0 && !json) say('No half-done operation was found.');

  const namelessCount = org || name ? all.filter(({ key }) => key === undefined).length : 0;
  if (namelessCount > 0) {
    warn(
      `Items from an earlier release that name no org or function were left out (${namelessCount}). ` +
        `To see them, leave off --${org ? 'org' : 'name'}.`,
    );
  }
  if (findings.unreadableCount > 0) {
    warn(
      `Unfinished items that could not be read were left out (${findings.unreadableCount}). Check that ` +
        "--table-schema is the function's tableSchema. If it is, they are damaged or from a later release.",
    );
  }
}
