// A server's memory, in a process of its own. Arguments: a framework, and how many callers stay and how many leave.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, request } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { listen } from '../../local/listen.ts';
import { instantClient, reachableBytes } from '../in-process.ts';
import { eventFor, SMALL, TABLE } from '../workload.ts';
import { express } from './express.ts';
import type { Pause } from './framework.ts';
import { hono } from './hono.ts';

export type Growths = Record<'staying' | 'midRoute' | 'midStream', number>;

const AT_ONCE = 10;
const [name, staying, leaving] = process.argv.slice(2);
// The line about each stream that was not stored is expected.
console.warn = () => {};

/** By key: how a route tells its caller that it has paused, and that it has seen the connection close. */
const callers = new Map<unknown, { onPause(): void; onClose(): void }>();
const pause: Pause = async (res) => {
  const caller = callers.get(res.req.headers['idempotency-key']);
  caller?.onPause();
  await once(res, 'close');
  caller?.onClose();
};
const guard = { org: 'acme', tableName: TABLE, client: instantClient() };
const server = createServer((name === 'Hono' ? hono : express).onServer(async () => SMALL, guard, pause));
const port = await listen(server, 0);

function post(path: string, key: string) {
  const { headers, body } = eventFor(key);
  return request({ host: '127.0.0.1', port, path, method: 'POST', headers }).end(body);
}

async function stay(): Promise<void> {
  const [response] = (await once(post('/orders', randomUUID()), 'response')) as [IncomingMessage];
  if ((await text(response)) !== SMALL.body) throw new Error(`The app answered ${response.statusCode}.`);
}

async function leave(path: '/mid-route' | '/mid-stream'): Promise<void> {
  const key = randomUUID();
  const [paused, closed] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
  callers.set(key, { onPause: paused.resolve, onClose: closed.resolve });
  const sent = post(path, key);
  const response = once(sent, 'response');
  if (path === '/mid-stream') await once((await response)[0], 'data');
  await Promise.race([
    paused.promise,
    response.then(([{ statusCode }]) => {
      if (statusCode !== 200) throw new Error(`${path} answered ${statusCode}.`);
    }),
  ]);
  sent.on('error', () => {}).destroy();
  await closed.promise;
  callers.delete(key);
}

async function bytesAfter(count: number, call: () => Promise<void>): Promise<number> {
  let left = count;
  const work = async (): Promise<void> => {
    while (left-- > 0) await call();
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  // The last routes end after their callers, and some objects go only after a finaliser has run.
  for (let round = 0; round < 3; round++) await sleep(50).then(reachableBytes);
  return reachableBytes();
}

/** The warm-up lets compiled code and Node's pool of parsers reach their size. */
async function growthOver(count: number, call: () => Promise<void>): Promise<number> {
  const before = await bytesAfter(count / 4, call);
  return (await bytesAfter(count, call)) - before;
}

const growths: Growths = {
  staying: await growthOver(Number(staying), stay),
  midRoute: await growthOver(Number(leaving), () => leave('/mid-route')),
  midStream: await growthOver(Number(leaving), () => leave('/mid-stream')),
};
console.log(JSON.stringify(growths));
server.close();
