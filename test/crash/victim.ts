// A worker's side of the pool: its settings, and the places at which it dies or throws.
import { flushCompileCache } from 'node:module';
import { createTable } from '../../local/create-table.ts';
import { serve, startDynamoDB } from '../../local/index.ts';

export const THROWN = 'Thrown at random';
const THROW_CHANCE = 0.01;
/** A short timeout makes a short lease, so that the test does not spend its time waiting for them. */
export const TIMEOUT_MS = 2000;

let fatalPlace;

export const readSettings = () => JSON.parse(process.argv[2]);

export function joinPool(url) {
  // Node would write it on exit, which SIGKILL skips. It halves the next worker's start.
  flushCompileCache();
  process.on('disconnect', () => process.exit());
  process.on('message', (place) => {
    fatalPlace = place;
  });
  process.send(url);
}

/** Serves one route, whose handler writes to a table that is keyed by `id`. */
export async function serveInPool(route, table, handlerFor) {
  const { endpoint, tablePrefix } = readSettings();
  const { client } = await startDynamoDB({ endpoint, tableName: `${tablePrefix}idempotency` });
  await createTable(client, tablePrefix + table, { partitionKey: 'id' });
  const routes = { [route]: handlerFor(tablePrefix + table, client) };
  joinPool((await serve(routes, { org: 'acme', timeoutMs: TIMEOUT_MS })).url);
}

/**
 * Runs an effect between two places, `before <name>` and `after <name>`. The process kills itself at the one
 * that the pool has named, since a signal from outside would come too late to hit it. Its other requests die
 * wherever they happen to be.
 */
export async function perilously(name, effect) {
  pass(`before ${name}`);
  const value = await effect();
  pass(`after ${name}`);
  return value;
}

function pass(place) {
  if (place === fatalPlace) process.kill(process.pid, 'SIGKILL');
  if (Math.random() < THROW_CHANCE) throw new Error(`${THROWN}, ${place}`);
}

export const placesAround = (...names) => names.flatMap((name) => [`after ${name}`, `before ${name}`]);
