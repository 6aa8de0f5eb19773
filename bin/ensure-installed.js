// Lets each npm script work in a bare clone. Plain JavaScript, because it runs on the host's Node:
// the Node 24 that runs TypeScript is one of the things that it installs.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

// npm writes this file last, so an interrupted install is done again.
if (!existsSync('node_modules/.package-lock.json')) {
  console.log('Installing dependencies with npm ci...');
  const { status } = spawnSync('npm ci --include=dev --loglevel=error', { stdio: 'inherit', shell: true });
  process.exit(status ?? 1);
}
