import { readArguments } from './arguments.ts';
import { deleteIfUnchanged, deletePieces } from './delete.ts';
import { Failure } from './failure.ts';
import { linesOf, look } from './report.ts';
import { openTable } from './table.ts';
import { TARGET_HELP, TARGET_OPTIONS, targetOf } from './target.ts';
import { confirm, say } from './terminal.ts';

const help = `Usage: middy-idempotency-key forget KEY (--org ORG | --name NAME) [--step LABEL]... [--yes]

Shows a key, asks, and deletes it if it has not changed since. Its next request RUNS AGAIN. A running claim is
refused. The key's steps stay: forget each one that should run again too.

  -y, --yes       Do not ask. Needed when there is no terminal.
${TARGET_HELP}`;

const options = { ...TARGET_OPTIONS, yes: { type: 'boolean', short: 'y' } } as const;

export async function forget(args: string[]): Promise<void> {
  const parsed = readArguments(args, { help, operand: 'KEY', options });
  if (!parsed) return;
  const target = targetOf(parsed.operand, parsed.values);
  const table = await openTable(target.tableName);
  const { item, report } = await look(table, target, false);
  say(...linesOf(report), '');
  if (!item) return say('There is nothing to forget. Any steps of the key are left; --step reaches them.');
  if (report.state === 'running') {
    throw new Failure('Nothing was deleted: the operation is still running. Wait until its lease ends.');
  }
  if (!parsed.values.yes) {
    if (!process.stdin.isTTY)
      throw new Failure('Nothing was deleted: there is no terminal to ask on. Add --yes.');
    if (!(await confirm('Forget it, and let the operation run again?')))
      throw new Failure('Nothing was deleted.');
  }

  const deletion = await deleteIfUnchanged(table, target.pk, item);
  if (deletion === 'changed') {
    throw new Failure('Nothing was deleted: the key has changed since it was shown. Inspect it again.');
  }
  await deletePieces(table, item);
  // Only a delete makes room where a live record stood. A claim, though, may just have finished.
  if (deletion === 'replaced' && report.state !== 'finished') {
    throw new Failure(
      'A reply was lost, and the key has been written since. What it now holds was left: inspect it.',
    );
  }
  say(
    deletion === 'replaced'
      ? 'Forgotten, and a new request has already taken the key.'
      : 'Forgotten. A warm instance may go on replaying it for up to 60 s.',
    'Its steps, if it has any, are left, and a finished one does not run again. Forget each with --step.',
  );
}
