// What `wrap` costs a streamed response: delay, calls, time, memory and code.
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { serve } from '../local/index.ts';
import { callStreaming } from '../testing/index.ts';
import { type Gauge, interleave, mapEach, median, percentile, timeMs } from './measure.ts';
import { meteredClient } from './meter.ts';
import { type Row, type Run, table, times } from './report.ts';
import { handlerOf } from './streamed.ts';
import { bundleWorker, runWorker } from './worker.ts';
import { CONTEXT, eventFor, ordersJson } from './workload.ts';

const CHUNKS_A_STREAM = 50;
/** About one token, as an event. */
const CHUNK_BYTES = 64;

/** From the handler's chunk to its arrival at a caller of `serve`. Each chunk is the time at which it was made. */
async function chunkDelaysMs(streams: number): Promise<Record<'bare' | 'wrap', number[]>> {
  async function* clock(): AsyncIterable<string> {
    for (let n = 0; n < CHUNKS_A_STREAM; n++) yield await sleep(5).then(() => `${performance.now()}\n`);
  }
  const routes = { 'POST /bare': handlerOf(clock), 'POST /wrap': handlerOf(clock, new DynamoDBClient({})) };
  const { url, stop } = await serve(routes, { org: 'acme' });
  const samples = await interleave({ bare: '/bare', wrap: '/wrap' }, streams, async (path) => {
    const { body } = await fetch(url + path, {
      method: 'POST',
      headers: { 'Idempotency-Key': randomUUID() },
    });
    const delays: number[] = [];
    for await (const chunk of body ?? []) {
      const now = performance.now();
      for (const madeAt of Buffer.from(chunk).toString().trim().split('\n'))
        delays.push(now - Number(madeAt));
    }
    if (delays.length !== CHUNKS_A_STREAM) throw new Error(`${path} gave ${delays.length} chunks.`);
    return delays;
  }).finally(stop);
  return mapEach(samples, (lists) => lists.flat());
}

/** Gives a function that gauges one new request for a list of orders of this size, and then its replay. */
function firstAndReplay(size: number, client: DynamoDBClient, gauge: Gauge): () => Promise<[number, number]> {
  const text = ordersJson(size);
  function* chunks(): Iterable<string> {
    for (let at = 0; at < text.length; at += CHUNK_BYTES) yield text.slice(at, at + CHUNK_BYTES);
  }
  const handler = handlerOf(chunks, client);
  return async () => {
    const event = eventFor();
    const send = (isReplay: boolean): Promise<number> =>
      gauge(async () => {
        const { headers, body } = await callStreaming(handler, event, CONTEXT);
        if (body !== text || 'Idempotent-Replayed' in headers !== isReplay)
          throw new Error('The stream did not run once and then replay.');
      });
    return [await send(false), await send(true)];
  };
}

async function growthRows(rounds: number): Promise<Row[]> {
  const client = new DynamoDBClient({});
  const sizes = mapEach({ small: 6e5, large: 6e6 }, (size) => firstAndReplay(size, client, timeMs));
  const samples = await interleave(sizes, rounds, (sample) => sample());
  return ['Streaming', 'Replaying'].map((work, pass) => {
    const { small, large } = mapEach(samples, (pairs) => median(pairs.map((pair) => Number(pair[pass]))));
    const figures = `${small.toFixed(0)} to ${large.toFixed(0)} (${times(large / small)})`;
    return [`${work} 600 KB to 6 MB, ms`, '', figures, ['15×', large <= 15 * small]];
  });
}

/** Node lets tens of megabytes of used buffers pile up, with or without `wrap`, so the limit is on the difference. */
async function memoryRows(rounds: number): Promise<Row[]> {
  const folder = mkdtempSync(join(tmpdir(), 'bench-'));
  const worker = join(folder, 'worker.mjs');
  try {
    await bundleWorker('stream-worker.ts', worker);
    return Object.entries({ reused: 'one buffer', new: 'new buffers' }).map(([buffers, label]) => {
      const { bare, wrap } = mapEach({ bare: 'bare', wrap: 'wrap' }, (way) =>
        median(Array.from({ length: rounds }, () => runWorker<number>(worker, way, buffers) / 1e6)),
      );
      const measure = `Memory growth over 200 MB from ${label}, MB`;
      return [measure, bare.toFixed(0), wrap.toFixed(0), ['80 MB added', wrap - bare < 80]];
    });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** What the files about streams put into a minified bundle that uses `wrap`. */
export async function streams({ few }: Run): Promise<void> {
  const [count, rounds, processes] = [few(20), few(11), few(5)];
  const delays = await chunkDelaysMs(count);
  const delay = mapEach(delays, (ms) => `${median(ms).toFixed(2)} / ${percentile(ms, 0.99).toFixed(2)}`);
  const { client, countCalls } = meteredClient();
  const calls = (await firstAndReplay(6e4, client, countCalls)()).join(', ');
  table(
    `The delay is from the handler to a caller of \`serve\`, over ${count * CHUNKS_A_STREAM} chunks. Times are medians ` +
      `of ${rounds}, in chunks of ${CHUNK_BYTES} bytes. Memory is the peak, as a median of ${processes} new processes.`,
    ['A streamed response', 'Unwrapped', 'With `wrap`', 'Limit'],
    [
      ["A chunk's delay, median / p99, ms", delay.bare, delay.wrap, ['2 ms', median(delays.wrap) < 2]],
      ['Calls for 60 KB: first, replay', '', calls, ['2, 1', calls === '2, 1']],
      ...(await growthRows(rounds)),
      ...(await memoryRows(processes)),
    ],
  );
}
