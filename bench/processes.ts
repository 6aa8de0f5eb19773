// Cold start, an instance's first requests, and peak memory: in new processes that load a minified bundle.
import { execFileSync, fork } from 'node:child_process';
import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type BuildOptions, buildSync } from 'esbuild';
import { interleave, mapEach, median } from './measure.ts';
import type { Passes } from './requests.ts';
import { type Each, type Name, SUBJECTS } from './subjects/index.ts';
import { BUNDLING } from './worker.ts';

const folder = mkdtempSync(join(tmpdir(), 'bench-'));
process.on('exit', () => rmSync(folder, { recursive: true }));

/** By default, as the sample's stack bundles its functions. */
function bundle(name: Name, file = `${name}.mjs`, options = BUNDLING): string {
  const outfile = join(folder, file);
  const contents = `
    import { readFileSync } from 'node:fs';
    import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
    import { subject } from './subjects/${name}.ts';
    import { CONTEXT, eventFor, replyWith, SMALL } from './workload.ts';
    export let runs = 0;
    const respond = async () => (runs++, process.env.BODY_FILE ? replyWith(readFileSync(process.env.BODY_FILE, 'utf8')) : SMALL);
    const client = process.env.DEFAULT_CLIENT ? undefined : new DynamoDBClient({});
    const handler = subject(respond, client, { cache: !process.env.NO_CACHE });
    export const serve = (key) => handler(eventFor(key), CONTEXT);`;
  buildSync({ ...options, stdin: { contents, resolveDir: import.meta.dirname }, outfile });
  return outfile;
}

const bundles = mapEach(SUBJECTS, (_, name) => bundle(name));
export const bundleBytes: Each<number> = mapEach(bundles, (path) => readFileSync(path).length);

// The clock starts after Node's own start-up, which is the same for all and would only shrink the ratios.
// The response is serialised once more, as Lambda's runtime does. That runtime has also loaded node:http by then.
// Without it here, a bundled SDK would import that module for the local endpoint alone, and Node would load undici too.
const runner = join(folder, 'runner.mjs');
writeFileSync(
  runner,
  `if (process.env.AWS_LAMBDA_INITIALIZATION_TYPE) await import('node:http');
  const [startedAt, cpuBefore] = [performance.now(), process.cpuUsage()];
  const response = await (await import(process.argv[2])).serve(process.argv[3]);
  const ms = performance.now() - startedAt;
  const { user, system } = process.cpuUsage(cpuBefore);
  const bytes = Buffer.from(JSON.stringify(response)).length;
  console.log(JSON.stringify({ ms, cpuMs: (user + system) / 1000, bytes, status: response.statusCode, peakBytes: process.resourceUsage().maxRSS * 1024 }));`,
);

function serveOne(
  path: string,
  key: string,
  env: object = {},
): { ms: number; cpuMs: number; bytes: number; peakBytes: number } {
  // Through a shell that forks, since Linux starts a child's peak at the size of the process that forked it.
  const args = ['-c', '"$@"; exit $?', 'sh', process.execPath, runner, path, key];
  const result = JSON.parse(execFileSync('sh', args, { env: { ...process.env, ...env }, encoding: 'utf8' }));
  if (result.status !== 201) throw new Error(`The bundle answered ${result.status}.`);
  return result;
}

export function coldStartMs(rounds: number): Promise<Each<number[]>> {
  return interleave(bundles, rounds, async (path) => serveOne(path, randomUUID()).ms);
}

const ON_LAMBDA = { DEFAULT_CLIENT: '1', AWS_LAMBDA_INITIALIZATION_TYPE: 'on-demand' };
/** What `NodejsFunction` asks of esbuild: by default, and with the `bundling` of the README's stack. */
const CDK_DEFAULTS: BuildOptions = {
  bundle: true,
  platform: 'node',
  target: 'node24',
  external: ['@aws-sdk/*'],
};
const README_STACK: BuildOptions = {
  ...CDK_DEFAULTS,
  external: [],
  minify: true,
  mainFields: ['module', 'main'],
};

/** A cold start of what CDK would deploy. Lambda's runtime also offers its SDK through `NODE_PATH`. */
export function deployedStartMs(
  rounds: number,
): Promise<Record<'peerByDefault' | 'peer' | 'ours', { ms: number; cpuMs: number }[]>> {
  const deployed = {
    peerByDefault: bundle('peer', 'peer-by-default.cjs', CDK_DEFAULTS),
    peer: bundle('peer', 'peer.cjs', README_STACK),
    ours: bundle('ours', 'ours.cjs', README_STACK),
  };
  const env = { ...ON_LAMBDA, NODE_PATH: join(import.meta.dirname, '../node_modules') };
  return interleave(deployed, rounds, async (path) => serveOne(path, randomUUID(), env));
}

// The pause lets the compiler's and the collector's threads finish what start-up gave them.
const firstRequest = join(folder, 'first-request.mjs');
writeFileSync(
  firstRequest,
  `const { serve } = await import(process.argv[2]);
  await new Promise((resolve) => setTimeout(resolve, 50));
  const before = process.cpuUsage();
  const { statusCode } = await serve(process.argv[3]);
  const { user, system } = process.cpuUsage(before);
  if (statusCode !== 201) throw new Error('The bundle answered ' + statusCode);
  console.log((user + system) / 1000);`,
);

/** The CPU time of a new instance's first request, without its start-up. Each subject makes its own client. */
export function firstRequestCpuMs(rounds: number): Promise<Each<number[]>> {
  const env = { ...process.env, ...ON_LAMBDA };
  return interleave(bundles, rounds, async (path) =>
    Number(execFileSync(process.execPath, [firstRequest, path, randomUUID()], { env, encoding: 'utf8' })),
  );
}

const instance = join(folder, 'instance.mjs');
writeFileSync(
  instance,
  `const bundle = await import(process.argv[2]);
  process.on('message', async (key) => {
    const startedAt = performance.now();
    const { statusCode } = await bundle.serve(key);
    process.send({ ms: performance.now() - startedAt, statusCode, runs: bundle.runs });
  });
  process.send('loaded');`,
);

/** One new process for each subject. They take turns, request by request, and each times itself. */
async function serveMany(prefix: string, requests: number, areNew: boolean): Promise<Each<number[]>> {
  const env = { ...process.env, NO_CACHE: '1' };
  const children = mapEach(bundles, (path) => fork(instance, [path], { env, execArgv: [] }));
  const next = async (name: Name) =>
    (await once(children[name], 'message', { signal: AbortSignal.timeout(60_000) }))[0];
  try {
    await Promise.all(Object.values(mapEach(children, (_, name) => next(name))));
    return await interleave(children, requests, async (child, name, round) => {
      child.send(`${prefix}-${name}-${round}`);
      const { ms, statusCode, runs } = await next(name);
      if (statusCode !== 201 || runs !== (areNew ? round + 1 : 0))
        throw new Error(`"${name}" answered ${statusCode}, with ${runs} runs in ${round + 1} requests.`);
      return ms;
    });
  } finally {
    for (const child of Object.values(children)) child.kill();
  }
}

/** Every request of an instance's life, with no warm-up. Other new instances get the replays. */
export async function earlyLatency(instances: number, requests: number): Promise<Passes<Name>> {
  const lives: Passes<Name>[] = [];
  while (lives.length < instances) {
    const prefix = randomUUID();
    lives.push({
      first: await serveMany(prefix, requests, true),
      replay: await serveMany(prefix, requests, false),
    });
  }
  const pooled = (pass: 'first' | 'replay'): Each<number[]> =>
    mapEach(SUBJECTS, (_, name) => lives.flatMap((life) => life[pass][name]));
  return { first: pooled('first'), replay: pooled('replay') };
}

/** Resident bytes at the peak: for a small response, and to store and to replay 6 MB that do not compress. */
export function peakMemory(rounds: number): { small: number; store: number; replay: number } {
  const BODY_FILE = join(folder, 'body');
  writeFileSync(BODY_FILE, randomBytes(4_500_000).toString('base64'));
  const samples = Array.from({ length: rounds }, () => {
    const key = randomUUID();
    const [store, replay] = [serveOne(bundles.ours, key, { BODY_FILE }), serveOne(bundles.ours, key)];
    if (replay.bytes < store.bytes) throw new Error('The large response did not replay.');
    return {
      small: serveOne(bundles.ours, randomUUID()).peakBytes,
      store: store.peakBytes,
      replay: replay.peakBytes,
    };
  });
  const typical = (field: keyof (typeof samples)[number]): number =>
    median(samples.map((sample) => sample[field]));
  return { small: typical('small'), store: typical('store'), replay: typical('replay') };
}
