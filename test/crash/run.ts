// npm run crash -- [--keys 500] [--kills 50]: workers are killed with SIGKILL while callers create agents.
import { fork } from 'node:child_process';
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { startDynamoDB } from '../../local/index.ts';

const WORKERS = 3;
const CALLERS = 24;
const MAX_ATTEMPTS = 300;

const { values } = parseArgs({
  options: {
    keys: { type: 'string', default: '500' },
    kills: { type: 'string', default: '50' },
    endpoint: { type: 'string' },
  },
});
const database = await startDynamoDB({ endpoint: values.endpoint });
const tablePrefix = `crash-${randomUUID()}-`;
const headers = { Authorization: 'Bearer local-acme' };
const totals = { keys: 0, kills: 0, retries: 0, replays: 0, takeovers: 0 };

async function startWorker() {
  const child = fork(new URL('./worker.ts', import.meta.url), [database.endpoint, tablePrefix], {
    silent: true,
  });
  createInterface(child.stderr).on('line', (line) => {
    if (line.includes('Took over')) totals.takeovers++;
  });
  const [url] = await once(child, 'message', { signal: AbortSignal.timeout(60_000) });
  return { child, url: `${url}/api/v1/agents` };
}

const workers = [];
while (workers.length < WORKERS) workers.push(await startWorker());

async function killWorkers() {
  while (totals.kills < Number(values.kills)) {
    const replacement = await startWorker();
    await sleep(randomInt(200));
    const [victim] = workers.splice(randomInt(WORKERS), 1, replacement);
    victim.child.kill('SIGKILL');
    totals.kills++;
  }
}

/** The id that each key's caller was given. */
const answers = new Map();

async function create(key) {
  const body = JSON.stringify({ handle: key, name: 'Crash', instructions: 'Exist once.' });
  for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
    const init = { method: 'POST', headers: { ...headers, 'Idempotency-Key': key }, body };
    const response = await fetch(workers[randomInt(WORKERS)].url, init).catch(() => undefined);
    const text = await response?.text().catch(() => undefined);
    if (text && response.status === 201) {
      if (response.headers.has('Idempotent-Replayed')) totals.replays++;
      return answers.set(key, JSON.parse(text).id);
    }
    if (text && response.status !== 429 && response.status < 500)
      throw new Error(`${key} was refused: ${text}`);
    totals.retries++;
    await sleep(randomInt(100));
  }
  throw new Error(`${key} never got an answer.`);
}

async function call() {
  while (totals.keys < Number(values.keys) || totals.kills < Number(values.kills))
    await create(`key-${++totals.keys}`);
}

await Promise.all([killWorkers(), ...Array.from({ length: CALLERS }, call)]);

const agents = [];
for (let cursor = ''; cursor !== null; ) {
  const page = await (await fetch(`${workers[0].url}?cursor=${cursor}`, { headers })).json();
  agents.push(...page.data);
  cursor = page.next_cursor;
}
for (const { child } of workers) child.kill('SIGKILL');
await database.stop();

const strays = agents.filter(({ handle, id }) => answers.get(handle) !== id).length;
console.log(JSON.stringify({ ...totals, agents: agents.length, strays }));
process.exit(agents.length === totals.keys && strays === 0 ? 0 : 1);
