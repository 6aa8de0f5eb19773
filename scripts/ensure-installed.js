// Lets each npm script work in a bare clone. Plain JavaScript, because it runs on the host's Node:
// the Node 24 that runs TypeScript is one of the things that it installs.
//
// package.json lists only what the build needs, since an install from the git URL installs all of that first.
// tools/package.json lists everything. This installs it, and makes node_modules a link to tools/node_modules.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const TOOLS = join(ROOT, 'tools');
const MODULES = join(ROOT, 'node_modules');

if (!hasEveryTool(ROOT)) {
  if (!hasEveryTool(TOOLS)) {
    console.error('Installing the development tools with npm ci...');
    npm('ci --include=dev --loglevel=error', TOOLS);
  }
  // Where node_modules is a link already, only the link is removed.
  rmSync(MODULES, { recursive: true, force: true });
  // Windows lets any user make a junction, which needs a full path. Elsewhere the link survives a move of the clone.
  symlinkSync(
    process.platform === 'win32' ? join(TOOLS, 'node_modules') : 'tools/node_modules',
    MODULES,
    'junction',
  );
  // "npx middy-idempotency-key" runs what is in dist/.
  npm('run --silent build', ROOT);
}

function hasEveryTool(folder) {
  const { devDependencies } = JSON.parse(readFileSync(join(TOOLS, 'package.json'), 'utf8'));
  // npm writes .package-lock.json last, so an interrupted install is done again.
  const names = ['.package-lock.json', ...Object.keys(devDependencies)];
  return names.every((name) => existsSync(join(folder, 'node_modules', name)));
}

function npm(args, cwd) {
  // Standard output is left to the script that follows, since a caller may capture it.
  const { status } = spawnSync(`npm ${args}`, { cwd, stdio: ['ignore', 2, 2], shell: true });
  if (status !== 0) process.exit(status ?? 1);
}
