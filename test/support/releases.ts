// Earlier releases share the table with this code during a deploy and after a rollback. Each fixture is one's source:
// git archive --format=tar.gz <commit> lambda/wrap.ts lambda/idempotency, at fd75a92 for 0.1.0 and e5e9d95 for 0.2.0.
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, succeed } from './run.ts';

/** Gives the main module of release '0.1.0' or '0.2.0'. Each call loads a copy of its own. */
export async function loadRelease(version) {
  const folder = mkdtempSync(join(tmpdir(), 'release-'));
  try {
    await succeed('tar', ['-xzf', `test/fixtures/release-${version}.tar.gz`, '-C', folder]);
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
    return await import(pathToFileURL(join(folder, 'lambda/wrap.ts')).href);
  } finally {
    // Neither release imports anything later, so its files are not needed once it has loaded.
    rmSync(folder, { recursive: true });
  }
}
