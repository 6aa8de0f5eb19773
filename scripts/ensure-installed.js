// Runs "npm ci" in each folder named, unless what is installed there is what its lock file lists.
// Plain JavaScript, because it runs on the host's Node: the Node 24 that runs TypeScript is among what it installs.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

for (const folder of process.argv.slice(2)) {
  if (isUpToDate(folder)) continue;
  console.error(`Installing what ${join(folder, 'package-lock.json')} lists...`);
  // Standard output is left to the script that follows, since a caller may capture it.
  const options = { cwd: folder, stdio: ['ignore', 2, 2], shell: true };
  const { status } = spawnSync('npm ci --include=dev --loglevel=error', options);
  if (status !== 0) process.exit(status ?? 1);
}

function isUpToDate(folder) {
  // npm lists here what it has installed. It writes the file last, so an interrupted install has none.
  const receipt = join(folder, 'node_modules/.package-lock.json');
  if (!existsSync(receipt)) return false;
  const installed = packagesIn(receipt);
  const locked = packagesIn(join(folder, 'package-lock.json'));
  return Object.keys({ ...locked, ...installed }).every((path) =>
    // An optional package may be for another platform.
    installed[path] ? installed[path].version === locked[path]?.version : locked[path].optional,
  );
}

function packagesIn(lockFile) {
  const { '': _project, ...packages } = JSON.parse(readFileSync(lockFile, 'utf8')).packages;
  return packages;
}
