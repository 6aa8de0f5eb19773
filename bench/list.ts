// The `list` command's time and peak memory, beside a bare Scan of the same attributes.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { BatchWriteItemCommand, DeleteTableCommand, DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { build } from 'esbuild';
import { unfinishedScanOf } from '../command/list/scan.ts';
import { type Item, itemOf } from '../lambda/idempotency/store/item.ts';
import { digestOf, pkOf, stepPkOf } from '../lambda/idempotency/store/keys.ts';
import { encodeLastAttempt, LAST_ATTEMPT } from '../lambda/idempotency/store/last-attempt.ts';
import { createTable } from '../local/create-table.ts';
import { interleave, mapEach, median } from './measure.ts';
import { mib, type Run, table, times } from './report.ts';
import { SMALL } from './workload.ts';

const TableName = 'bench-list';
const BATCH_ITEMS = 25;
const BATCHES_AT_ONCE = 4;
/** The process reports its own peak, as it ends. */
const PEAK = 'process.on("exit", () => console.error(process.resourceUsage().maxRSS * 1024));';

type Sample = { ms: number; peakBytes: number };

/** One key's items. With `unfinished`, they make one row of `list`. */
function itemsOf(unfinished?: 'paused' | 'step'): Item[] {
  const [org, key, atMs] = ['acme', randomUUID(), Date.now()];
  const pk = pkOf(org, key);
  const head = { pk, fingerprint: digestOf([key]), expiresAt: Math.ceil(atMs / 1000) + 86_400 };
  const named = (item: Item, step?: string[]): Item => ({
    ...item,
    [LAST_ATTEMPT]: { S: encodeLastAttempt({ org, key, step, atMs, requestId: randomUUID() }, pk) },
  });
  if (unfinished === 'paused') return [named(itemOf({ ...head, state: 'paused', ownerToken: key }))];
  const response = { encoding: 'json', value: JSON.stringify(SMALL) } as const;
  const record = itemOf({ ...head, state: 'finished', recordId: key, response });
  if (!unfinished) return [record];
  const sealed = { state: 'running', ownerToken: key, leaseEndsAtMs: 0, atMostOnce: true } as const;
  return [record, named(itemOf({ ...head, ...sealed, pk: stepPkOf(pk, 'receipt') }), ['receipt'])];
}

const keys = (count: number, unfinished?: 'paused' | 'step'): Item[] =>
  Array.from({ length: count }, () => itemsOf(unfinished)).flat();

async function fill(client: DynamoDBClient, items: Item[]): Promise<void> {
  const work = async (): Promise<void> => {
    while (items.length > 0) {
      const puts = items.splice(-BATCH_ITEMS).map((Item) => ({ PutRequest: { Item } }));
      await client.send(new BatchWriteItemCommand({ RequestItems: { [TableName]: puts } }));
    }
  };
  await Promise.all(Array.from({ length: BATCHES_AT_ONCE }, work));
}

async function sample(args: string[], isRight: (output: string) => boolean): Promise<Sample> {
  const startedAt = performance.now();
  // Through a shell that forks, since Linux starts a child's peak at the size of the process that forked it.
  const shell = ['-c', '"$@"; exit $?', 'sh', process.execPath, ...args];
  const { stdout, stderr } = await promisify(execFile)('sh', shell);
  if (!isRight(stdout)) throw new Error(`${args[0]} did not read the whole table.`);
  return { ms: performance.now() - startedAt, peakBytes: Number(stderr) };
}

export async function list({ few }: Run): Promise<void> {
  const [small, large, paused, steps, rounds] = [few(10_000), few(100_000), few(900), few(100), few(3)];
  const client = new DynamoDBClient({});
  const folder = mkdtempSync(join(tmpdir(), 'bench-'));
  const { ProjectionExpression, ExpressionAttributeNames } = unfinishedScanOf({ client, name: TableName });
  const scan = JSON.stringify({ TableName, ProjectionExpression, ExpressionAttributeNames });

  async function measure(count: number, runs: number) {
    const subjects = {
      bare: () => sample([join(folder, 'scan.js'), scan], (output) => Number(output) === count),
      list: () =>
        sample(
          [join(folder, 'command.js'), 'list', '--table', TableName, '--json'],
          (output) => output.trimEnd().split('\n').length === paused + steps,
        ),
    };
    return mapEach(await interleave(subjects, runs, (run) => run()), (samples) => ({
      ms: median(samples.map(({ ms }) => ms)),
      peakBytes: median(samples.map(({ peakBytes }) => peakBytes)),
    }));
  }

  try {
    // Bundled, because loading TypeScript has a peak of its own that would hide the command's.
    await build({
      entryPoints: {
        command: join(import.meta.dirname, '../bin/command.ts'),
        scan: join(import.meta.dirname, 'bare-scan.ts'),
      },
      outdir: folder,
      bundle: true,
      platform: 'node',
      format: 'esm',
      banner: {
        js: `const require = process.getBuiltinModule('module').createRequire(import.meta.url); ${PEAK}`,
      },
    });
    await createTable(client, TableName, { partitionKey: 'pk' });
    const halfDone = [...keys(paused, 'paused'), ...keys(steps, 'step')];
    await fill(client, [...halfDone, ...keys(small - halfDone.length)]);
    const before = await measure(small, rounds);
    await fill(client, keys(large - small));
    // DynamoDB Local takes most of a minute over each of these scans.
    const after = await measure(large, 1);

    const { bare, list: ours } = after;
    const seconds = ({ ms }: Sample): string => `${(ms / 1000).toFixed(2)} s`;
    const growth = ours.peakBytes / before.list.peakBytes;
    const [smallText, largeText] = [small, large].map((count) => count.toLocaleString('en-US'));
    table(
      `New processes: the median of ${rounds} at the smaller size, and one at the larger. At either size, ` +
        `${paused + steps} operations are half done.`,
      ['Measure', 'Bare Scan', 'list', 'Limit'],
      [
        [
          `Time, ${largeText} items`,
          seconds(bare),
          `${seconds(ours)} (${times(ours.ms / bare.ms)})`,
          ['1.5× the bare Scan', ours.ms <= 1.5 * bare.ms],
        ],
        [`Peak memory, ${smallText} items`, ...Object.values(before).map(({ peakBytes }) => mib(peakBytes))],
        [
          `Peak memory, ${largeText} items`,
          mib(bare.peakBytes),
          `${mib(ours.peakBytes)} (${times(growth)})`,
          ['1.2× the smaller table', growth <= 1.2],
        ],
      ],
    );
    await client.send(new DeleteTableCommand({ TableName }));
  } finally {
    client.destroy();
    rmSync(folder, { recursive: true });
  }
}
