// How each fingerprint's CPU time and peak memory grow, through `wrap`, from a request of 600 KB to one of 6 MB.
import { randomBytes } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { median } from './measure.ts';
import { bundleWorker, runWorker } from './worker.ts';
import { eventFor, ordersJson } from './workload.ts';

/** A median at 600 KB, and at 6 MB. */
export type Growth = [from: number, to: number];
type Case = [name: string, option: object, fieldsOf: (bytes: number) => object];
type Sample = { ms: number; bytes: number; isCanonical: boolean };

const fill = (bytes: number, unit: string): string => unit.repeat(bytes / unit.length);
/** Distinct, short and in no order. */
const names = (count: number): string[] =>
  Array.from({ length: count }, (_, n) => ((n * 1_000_003) % 36 ** 4).toString(36).padStart(4, '0'));

function form(name: string, boundary: string, contentOf: (bytes: number) => string): Case {
  const headers = { 'content-type': `multipart/form-data; boundary=${boundary}` };
  const fieldsOf = (bytes: number) => {
    const text = `--${boundary}\r\n\r\n${contentOf(bytes * 0.75)}\r\n--${boundary}--\r\n`;
    return { headers, body: Buffer.from(text, 'latin1').toString('base64'), isBase64Encoded: true };
  };
  return [`form, ${name}`, {}, fieldsOf];
}

function json(name: string, bodyOf: (bytes: number) => string): Case {
  return [`JSON, ${name}`, { body: 'json' }, (bytes) => ({ body: bodyOf(bytes) })];
}

const LONG = 'a'.repeat(200);
const CASES: Case[] = [
  form('one file', '----formdata-undici-012345678901', (bytes) => randomBytes(bytes).toString('latin1')),
  form('tiny parts', 'b', (bytes) => fill(bytes, '\r\n--b\r\n')),
  form('near misses', LONG, (bytes) => fill(bytes, `\r\n--${LONG.slice(1)}b${LONG}${LONG}`)),
  json('orders', ordersJson),
  json('short keys', (bytes) => `{${names(bytes / 9).map((name) => `"${name}":0`)}}`),
  json('small objects', (bytes) => `[${fill(bytes, '{"b":0,"a":0},')}0]`),
  json('tiny values', (bytes) => `[${fill(bytes, '0,[],{},')}0]`),
  json(
    'deep, big leaf',
    (bytes) => `${'{"b":0,"a":['.repeat(128)}"${fill(bytes, 'x')}"${',0]}'.repeat(128)}`,
  ),
  json('long escapes', (bytes) => `"${fill(bytes, '\\u00e9\\n')}"`),
  json('short escapes', (bytes) => `[${fill(bytes, '"\\/",')}0]`),
  // The query goes from 6 KB to 60 KB. An HTTP API takes 10 KB for the URL and the headers together.
  [
    'query, short names',
    { query: true },
    (bytes) => ({ rawQueryString: names(bytes / 700).join('=1&'), body: ordersJson(bytes) }),
  ],
  ["body: 'none'", { body: 'none' }, (bytes) => ({ body: ordersJson(bytes) })],
];

/** Each size gets `rounds` new processes. */
export async function fingerprintGrowth(
  rounds: number,
): Promise<{ name: string; ms: Growth; mib: Growth }[]> {
  const folder = mkdtempSync(join(tmpdir(), 'bench-'));
  const worker = join(folder, 'worker.mjs');

  function samplerOf([name, option, fieldsOf]: Case, size: number): () => Sample {
    const file = join(folder, `${size}.json`);
    writeFileSync(file, JSON.stringify({ ...eventFor(), ...fieldsOf(size) }));
    // Both sizes get through the same bytes in all, so that each pays its share of garbage collection.
    const args = [JSON.stringify(option), file, String(12e6 / size)];
    return () => {
      const sample = runWorker<Sample & { isCanonical: boolean }>(worker, ...args);
      if (!sample.isCanonical) throw new Error(`"${name}" was compared by its bytes.`);
      return sample;
    };
  }

  try {
    await bundleWorker('fingerprint-worker.ts', worker);
    return CASES.map((each) => {
      const [small, large] = [samplerOf(each, 6e5), samplerOf(each, 6e6)];
      // The sizes take turns, so that drift favours neither.
      const pairs = Array.from({ length: rounds }, () => [small(), large()] as const);
      const growthOf = (figureOf: (sample: Sample) => number): Growth => [
        median(pairs.map(([sample]) => figureOf(sample))),
        median(pairs.map(([, sample]) => figureOf(sample))),
      ];
      return { name: each[0], ms: growthOf(({ ms }) => ms), mib: growthOf(({ bytes }) => bytes / 2 ** 20) };
    });
  } finally {
    rmSync(folder, { recursive: true });
  }
}
