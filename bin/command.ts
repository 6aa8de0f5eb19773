#!/usr/bin/env node
// npx middy-idempotency-key
import { createRequire } from 'node:module';
import { Failure, UsageError } from '../command/failure.ts';
import { say, warn } from '../command/terminal.ts';

const HELP = `Usage: middy-idempotency-key COMMAND

  list          Find the operations that are half done.
  inspect KEY   Show what the table holds for a key.
  forget KEY    Delete a key, so that its next request runs.
  check URL     Send real writes to an API, to see that it is safe to retry.
  --version     Show the package's version.

Each command has --help. The exit status is 0 on success, 1 on a failed check or a refusal, and 2 on bad usage.`;

/** Loaded on demand, so that `check` does not wait for the AWS SDK. */
const COMMANDS = new Map<string, () => Promise<(args: string[]) => Promise<void>>>([
  ['list', async () => (await import('../command/list/list.ts')).list],
  ['inspect', async () => (await import('../command/inspect/inspect.ts')).inspect],
  ['forget', async () => (await import('../command/forget/forget.ts')).forget],
  ['check', async () => (await import('../command/check/check.ts')).check],
]);

async function main([name = '', ...args]: string[]): Promise<number> {
  const load = COMMANDS.get(name);
  try {
    if (load) await (await load())(args);
    else if (['--help', '-h', 'help'].includes(name)) say(...HELP.split('\n'));
    else if (['--version', '-v'].includes(name)) say(readVersion());
    else throw new UsageError('The first argument must be list, inspect, forget or check.');
    return 0;
  } catch (error) {
    if (error instanceof UsageError) {
      warn(error.message, `See: middy-idempotency-key ${load ? `${name} ` : ''}--help`);
      return 2;
    }
    // Another's message may quote a request, and so a credential.
    const { name: kind, code } = Object(error) as NodeJS.ErrnoException;
    warn(error instanceof Failure ? error.message : `The command failed unexpectedly (${code ?? kind}).`);
    return 1;
  }
}

/** By the package's own name, since the path to its manifest differs between a clone and dist/. */
function readVersion(): string {
  return createRequire(import.meta.url)('middy-idempotency-key/package.json').version;
}

// A reader that leaves early, such as `head`, must not stop a command halfway.
process.stdout.on('error', () => {});

main(process.argv.slice(2)).then((status) => {
  // A search for credentials that was given up on would keep the process alive.
  process.stdout.write('', () => process.stderr.write('', () => process.exit(status)));
});
