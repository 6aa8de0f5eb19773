// Earlier releases share the table with this code during a deploy and after a rollback. Each fixture is one's source:
// git archive --format=tar.gz <commit> lambda/wrap.ts lambda/idempotency, at fd75a92, e5e9d95, effa1ce and 2bac224.
import { mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT, succeed } from './run.ts';

/** The version of each fixture, oldest first. */
export const RELEASES = readdirSync(join(ROOT, 'test/fixtures'))
  .flatMap((name) => /^release-(.+)\.tar\.gz$/.exec(name)?.[1] ?? [])
  .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }));

/** Gives the main module of one of `RELEASES`. Each call loads a copy of its own. */
export async function loadRelease(version) {
  const folder = mkdtempSync(join(tmpdir(), 'release-'));
  try {
    await succeed('tar', ['-xzf', `test/fixtures/release-${version}.tar.gz`, '-C', folder]);
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
    return await import(pathToFileURL(join(folder, 'lambda/wrap.ts')).href);
  } finally {
    // No release imports anything later, so its files are not needed once it has loaded.
    rmSync(folder, { recursive: true });
  }
}
