// What the middleware costs inside an app, beside `wrap` and the peer around that same app.
import { join } from 'node:path';
import { cpuMicroseconds } from '../in-process.ts';
import { mapEach, median } from '../measure.ts';
import { mib, type Row, type Run, table, times } from '../report.ts';
import { calls, latency } from '../requests.ts';
import { SUBJECTS } from '../subjects/index.ts';
import { runWorker } from '../worker.ts';
import { CONTEXT, eventFor, type Handler, type Subject, TABLE } from '../workload.ts';
import { express } from './express.ts';
import type { Framework, Guard } from './framework.ts';
import { hono } from './hono.ts';
import type { Growths } from './memory-worker.ts';

/** The middleware's default, and so the setting for all. */
const NO_CACHE = { cache: false };

function subjectsOf(framework: Framework): Record<'bare' | 'wrap' | 'peer' | 'middleware', Subject> {
  const event = eventFor();
  const appOf = (handler: Handler, guard?: Guard): Handler =>
    framework.onLambda(() => handler(event, CONTEXT), guard);
  return {
    bare: (handler) => appOf(handler),
    wrap: (handler, ...rest) => SUBJECTS.ours(appOf(handler), ...rest),
    peer: (handler, ...rest) => SUBJECTS.peer(appOf(handler), ...rest),
    middleware: (handler, client) => appOf(handler, { org: 'acme', tableName: TABLE, client }),
  };
}

async function costRows(framework: Framework, { few }: Run, rounds: number): Promise<Row[]> {
  const { bare, wrap, peer, middleware } = subjectsOf(framework);
  const counts = await calls({ wrap, peer, middleware }, NO_CACHE);
  // This comes before the times, to warm their code up too.
  const cpu = await cpuMicroseconds({ bare, wrap, peer, middleware }, NO_CACHE, few(3000), few(25));
  const added = mapEach(cpu, (value) => value - cpu.bare);
  const passes = await latency({ peer, middleware }, few(300), rounds);
  const timeRow = (measure: string, pass: keyof typeof passes): Row => {
    const ms = mapEach(passes[pass], median);
    const cell = `${ms.middleware.toFixed(2)} (${times(ms.middleware / ms.peer)})`;
    return [measure, '', ms.peer.toFixed(2), cell, ['No slower than the peer', ms.middleware <= ms.peer]];
  };
  return [
    [
      'Calls: first, replay, another replay, no key',
      counts.wrap,
      counts.peer,
      counts.middleware,
      ['2, 1, 1, 0', counts.middleware === '2, 1, 1, 0'],
    ],
    [
      `CPU added to the bare app's ${Math.round(cpu.bare)} µs`,
      Math.round(added.wrap),
      Math.round(added.peer),
      `${Math.round(added.middleware)} (${times(added.middleware / added.wrap)})`,
      ['1.4× `wrap`', added.middleware <= 1.4 * added.wrap],
    ],
    timeRow('First request, ms', 'first'),
    timeRow('Replay, ms', 'replay'),
  ];
}

function memoryRows(name: string, { few }: Run): Row[] {
  const [staying, leaving] = [few(20_000), few(2000)];
  const worker = join(import.meta.dirname, 'memory-worker.ts');
  const growths = runWorker<Growths>('--expose-gc', worker, name, String(staying), String(leaving));
  const row = (count: number, what: string, bytes: number): Row => [
    `Heap growth over ${count.toLocaleString('en')} ${what}`,
    '',
    '',
    mib(bytes),
    ['1 MiB', bytes <= 2 ** 20],
  ];
  return [
    row(staying, 'requests', growths.staying),
    row(leaving, 'callers that leave in mid-route', growths.midRoute),
    row(leaving, 'callers that leave in mid-stream', growths.midStream),
  ];
}

export async function apps(run: Run): Promise<void> {
  const rounds = run.few(1500);
  console.log(
    'The caches are off. CPU and heap are taken through the real SDK, with a transport that answers at once. ' +
      'The heap is that of a new process, which serves loopback sockets.\n',
  );
  for (const [name, adapter, framework] of [
    ['Hono', 'its `handle`', hono],
    ['Express', 'serverless-http', express],
  ] as const) {
    table(
      `${name}, behind ${adapter}. Times are medians of ${rounds}.`,
      ['Measure', '`wrap` around it', 'The peer around it', 'The middleware', 'Limit'],
      [...(await costRows(framework, run, rounds)), ...memoryRows(name, run)],
    );
  }
}
