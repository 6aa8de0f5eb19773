// Cold start and peak memory: each sample is a new process that loads a minified bundle.
import { execFileSync } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { type Each, interleave, mapEach, median, type Name, SUBJECTS } from './measure.ts';

const folder = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

/** Bundled as the sample's stack bundles its functions. */
function bundle(name: Name): string {
  const outfile = join(folder, `${name}.mjs`);
  const contents = `
    import { readFileSync } from 'node:fs';
    import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
    import { subject } from './subjects/${name}.ts';
    import { CONTEXT, eventFor, replyWith, SMALL } from './workload.ts';
    const respond = async () => (process.env.BODY_FILE ? replyWith(readFileSync(process.env.BODY_FILE, 'utf8')) : SMALL);
    const handler = subject(respond, new DynamoDBClient({}), { cache: true });
    export const serve = (key) => handler(eventFor(key), CONTEXT);`;
  buildSync({
    stdin: { contents, resolveDir: import.meta.dirname },
    outfile,
    bundle: true,
    minify: true,
    platform: 'node',
    format: 'esm',
    mainFields: ['module', 'main'],
    banner: {
      js: "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);",
    },
  });
  return outfile;
}

const bundles = mapEach(SUBJECTS, (_, name) => bundle(name));
export const bundleBytes: Each<number> = mapEach(bundles, (path) => readFileSync(path).length);

// The clock starts after Node's own start-up, which is the same for all and would only shrink the ratios.
// The response is serialised once more, as Lambda's runtime does.
const runner = join(folder, 'runner.mjs');
writeFileSync(
  runner,
  `const startedAt = performance.now();
  const response = await (await import(process.argv[2])).serve(process.argv[3]);
  const ms = performance.now() - startedAt;
  const bytes = Buffer.from(JSON.stringify(response)).length;
  console.log(JSON.stringify({ ms, bytes, status: response.statusCode, peakBytes: process.resourceUsage().maxRSS * 1024 }));`,
);

function serveOne(
  name: Name,
  key: string,
  env: object = {},
): { ms: number; bytes: number; peakBytes: number } {
  // Through a shell that forks, since Linux starts a child's peak at the size of the process that forked it.
  const args = ['-c', '"$@"; exit $?', 'sh', process.execPath, runner, bundles[name], key];
  const result = JSON.parse(execFileSync('sh', args, { env: { ...process.env, ...env }, encoding: 'utf8' }));
  if (result.status !== 201) throw new Error(`The bundle answered ${result.status}.`);
  return result;
}

export function coldStartMs(rounds: number): Promise<Each<number[]>> {
  return interleave(rounds, async (name) => serveOne(name, randomUUID()).ms);
}

/** Resident bytes at the peak: for a small response, and to store and to replay 6 MB that do not compress. */
export function peakMemory(rounds: number): { small: number; store: number; replay: number } {
  const BODY_FILE = join(folder, 'body');
  writeFileSync(BODY_FILE, randomBytes(4_500_000).toString('base64'));
  const samples = Array.from({ length: rounds }, () => {
    const key = randomUUID();
    const [store, replay] = [serveOne('ours', key, { BODY_FILE }), serveOne('ours', key)];
    if (replay.bytes < store.bytes) throw new Error('The large response did not replay.');
    return {
      small: serveOne('ours', randomUUID()).peakBytes,
      store: store.peakBytes,
      replay: replay.peakBytes,
    };
  });
  const typical = (field: keyof (typeof samples)[number]): number =>
    median(samples.map((sample) => sample[field]));
  return { small: typical('small'), store: typical('store'), replay: typical('replay') };
}
