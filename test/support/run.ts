import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Runs a program to its end. It never rejects: tests look at `status` and `output`. */
export function run(file, args, { cwd = ROOT, env = {} } = {}) {
  return new Promise((resolve) => {
    execFile(
      file,
      args,
      { cwd, env: { ...process.env, ...env }, maxBuffer: 2 ** 26 },
      (error, stdout, stderr) =>
        resolve({
          status: error ? (error.code ?? error.signal) : 0,
          stdout,
          stderr,
          output: stdout + stderr,
        }),
    );
  });
}

/** Runs a program that must succeed, and gives what it printed to standard output. */
export async function succeed(file, args, options) {
  const { status, stdout, output } = await run(file, args, options);
  if (status !== 0) throw new Error(`${file} ${args.join(' ')} ended with ${status}:\n${output}`);
  return stdout;
}
