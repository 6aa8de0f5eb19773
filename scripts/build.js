// Compiles the package to ES modules in dist/, and makes a CommonJS copy of them in dist/cjs/.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, sep } from 'node:path';
import { transformSync } from 'esbuild';

// From empty, so that a deleted source file cannot linger in a tarball.
rmSync('dist', { recursive: true, force: true });
const { status } = spawnSync('tsc -p tsconfig.build.json', { stdio: 'inherit', shell: true });
if (status !== 0) process.exit(status ?? 1);

for (const file of readdirSync('dist', { recursive: true })) {
  // The command is only ever run, so it needs neither types nor a second copy.
  if (file.startsWith(`bin${sep}`) || file.startsWith(`command${sep}`)) {
    if (file.endsWith('.d.ts')) rmSync(join('dist', file));
  } else if (file.endsWith('.d.ts')) {
    // tsc leaves ".ts" in these imports. TypeScript 4 cannot follow them, and would make every type `any`.
    const types = read(file).replace(/((?:from |import\()['"]\.[^'"]*)\.ts(?=['"])/g, '$1.js');
    write(file, types);
    write(join('cjs', file), types);
  } else if (file.endsWith('.js')) {
    write(join('cjs', file), toCommonJs(file));
  }
}
write('cjs/package.json', '{ "type": "commonjs", "sideEffects": ["./local/awslambda.js"] }\n');

function toCommonJs(file) {
  return transformSync(read(file), {
    sourcefile: file,
    format: 'cjs',
    platform: 'node',
    // Its one use is as createRequire's argument, which may be a path too.
    define: { 'import.meta.url': '__filename' },
    logOverride: { 'empty-import-meta': 'error' },
    // Jest runs import() only behind a flag, so it becomes require().
    supported: { 'dynamic-import': false },
  }).code;
}

function read(file) {
  return readFileSync(join('dist', file), 'utf8');
}

function write(file, text) {
  mkdirSync(dirname(join('dist', file)), { recursive: true });
  writeFileSync(join('dist', file), text);
}
