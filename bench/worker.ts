// A process of its own for one sample of peak memory.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { type BuildOptions, build } from 'esbuild';

/** As a function is usually bundled for Lambda. */
export const BUNDLING: BuildOptions = {
  bundle: true,
  minify: true,
  platform: 'node',
  format: 'esm',
  mainFields: ['module', 'main'],
  banner: {
    js: "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);",
  },
};

/** Bundled, because loading TypeScript has a peak of its own that would hide the request's. */
export async function bundleWorker(name: string, outfile: string): Promise<void> {
  await build({ ...BUNDLING, entryPoints: [join(import.meta.dirname, name)], outfile });
}

/** Takes Node's arguments, and gives the JSON that the worker prints. */
export function runWorker<TSample>(...args: string[]): TSample {
  // Through a shell that forks, since Linux starts a child's peak at the size of the process that forked it.
  const command = ['-c', '"$@"; exit $?', 'sh', process.execPath, ...args];
  return JSON.parse(execFileSync('sh', command, { encoding: 'utf8' }));
}
