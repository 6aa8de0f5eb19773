// What the crash tests share: worker processes that are killed with SIGKILL, and callers that retry.
import { fork } from 'node:child_process';
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { DynamoDBDocumentClient, paginateScan } from '@aws-sdk/lib-dynamodb';
import { startDynamoDB } from '../../local/index.ts';
import { THROWN } from './victim.ts';

const WORKERS = 3;
/** Replacements start ahead of need, since on a busy machine a start takes far longer than a kill. */
const SPARES = 4;
const CALLERS = 24;
const MAX_ATTEMPTS = 300;
const PATIENCE_MS = 90_000;

/** Reads `--keys`, `--kills`, `--endpoint` and one more option, which is the test's own. */
export function readFlags(own) {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { keys: text, kills: text, endpoint: text, ...own } });
  const { keys = '500', kills = '50' } = values;
  if (!/^[1-9]\d*$/.test(keys) || !/^\d+$/.test(kills))
    throw new TypeError('--keys takes a whole number from 1, and --kills one from 0.');
  return { ...values, keys: Number(keys), kills: Number(kills) };
}

/**
 * Sends new keys until there have been enough of both keys and kills. The kills take `places` in turn (see
 * victim.ts), or come at any moment if there are none. Gives the totals, the bodies that each key's callers
 * got, and the items of the workers' `table`.
 */
export async function crash({ worker, settings, places = [], path, bodyOf, table }, flags) {
  const database = await startDynamoDB({ endpoint: flags.endpoint });
  const tablePrefix = `crash-${randomUUID()}-`;
  const totals = { keys: 0, kills: 0, throws: 0, retries: 0, replays: 0, takeovers: 0 };
  const answers = new Map();
  const env = { ...process.env, NODE_COMPILE_CACHE: mkdtempSync(join(tmpdir(), 'crash-')) };
  process.on('exit', () => rmSync(env.NODE_COMPILE_CACHE, { recursive: true, force: true }));

  async function startWorker() {
    const argument = JSON.stringify({ endpoint: database.endpoint, tablePrefix, ...settings });
    const child = fork(worker, [argument], { env, stdio: ['ignore', 'ignore', 'pipe', 'ipc'] });
    let lastLines = [];
    createInterface(child.stderr).on('line', (line) => {
      if (line.includes('Took over')) totals.takeovers++;
      if (line.startsWith(`Error: ${THROWN}`)) totals.throws++;
      lastLines = [...lastLines.slice(-30), line];
    });
    child.on('close', (_, signal) => {
      if (signal !== 'SIGKILL') throw new Error(`A worker ended by itself:\n${lastLines.join('\n')}`);
    });
    const [url] = await once(child, 'message', { signal: AbortSignal.timeout(PATIENCE_MS) });
    return { child, url };
  }

  async function killWorkers() {
    const spares = [];
    while (totals.kills < flags.kills) {
      while (spares.length < Math.min(SPARES, flags.kills - totals.kills)) spares.push(startWorker());
      const [replacement] = await Promise.all([spares.shift(), sleep(randomInt(1500))]);
      const index = randomInt(WORKERS);
      const { child } = workers[index];
      if (places.length > 0) child.send(places[totals.kills % places.length]);
      else child.kill('SIGKILL');
      await once(child, 'exit', { signal: AbortSignal.timeout(PATIENCE_MS) });
      workers[index] = replacement;
      totals.kills++;
    }
  }

  async function askUntilAnswered(key) {
    const headers = { Authorization: 'Bearer local-acme', 'Idempotency-Key': key };
    const body = JSON.stringify(bodyOf(key));
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const init = { method: 'POST', headers, body, signal: AbortSignal.timeout(PATIENCE_MS) };
      const response = await fetch(workers[randomInt(WORKERS)].url + path, init).catch(() => undefined);
      const text = await response?.text().catch(() => undefined);
      if (text && response.status === 201) {
        if (response.headers.has('Idempotent-Replayed')) totals.replays++;
        return JSON.parse(text);
      }
      if (text && response.status !== 429 && response.status < 500)
        throw new Error(`${key} was refused: ${text}`);
      totals.retries++;
      await sleep(randomInt(100));
    }
    throw new Error(`${key} never got an answer.`);
  }

  async function call() {
    while (totals.keys < flags.keys || totals.kills < flags.kills) {
      const key = `key-${++totals.keys}`;
      // Every fourth key is sent twice at once, as by a double click.
      const copies = totals.keys % 4 === 0 ? [key, key] : [key];
      answers.set(key, await Promise.all(copies.map(askUntilAnswered)));
    }
  }

  // If this throws, the process ends, and the workers and the database end with it.
  const workers = await Promise.all(Array.from({ length: WORKERS }, startWorker));
  await Promise.all([killWorkers(), ...Array.from({ length: CALLERS }, call)]);
  for (const { child } of workers) child.kill('SIGKILL');

  const items = [];
  const client = DynamoDBDocumentClient.from(database.client);
  for await (const page of paginateScan({ client }, { TableName: tablePrefix + table, ConsistentRead: true }))
    items.push(...page.Items);
  await database.stop();
  return { totals, answers, items };
}
