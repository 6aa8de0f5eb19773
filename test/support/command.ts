import { run } from './run.ts';

/** Runs the package's command in a process of its own, with no terminal. */
export const command = (args, env = {}) => run(process.execPath, ['bin/command.ts', ...args], { env });
