// A database runs in a process of its own, where a test's fake timers and blocking calls cannot stall it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';

export interface Server {
  port: number;
  stop(): Promise<void>;
}

/** Finds a file from this folder. The optional peers are only found, never loaded, in the user's process. */
export const resolve = (id: string): string => createRequire(import.meta.url).resolve(id);

/**
 * Runs Node on a script that must end when its standard input closes. That happens however this process
 * ends, SIGKILL included, so no signal handler is needed here.
 */
export function startChild(args: string[], cwd?: string) {
  const env = { ...process.env, NODE_OPTIONS: '', DDB_LOCAL_TELEMETRY: '0' };
  const child = spawn(process.execPath, args, { cwd, env });
  let errors = '';
  child.stderr.on('data', (chunk) => {
    errors = `${errors}${chunk}`.slice(-2000);
  });
  const closed = once(child, 'close');
  return {
    /** The first thing that it prints, or `undefined` if it ends first. */
    printed: Promise.race([once(child.stdout, 'data').then(String), closed.then(() => undefined)]),
    errors: (): string => errors.trim(),
    hasEnded: (): boolean => child.exitCode !== null,
    async stop(): Promise<void> {
      child.stdin.destroy();
      await closed;
    },
  };
}
