// Compiles the package into an empty dist/, so that a deleted source file cannot linger in a tarball.
import { spawnSync } from 'node:child_process';
import { rmSync } from 'node:fs';

rmSync('dist', { recursive: true, force: true });
process.exit(spawnSync('tsc -p tsconfig.build.json', { stdio: 'inherit', shell: true }).status ?? 1);
