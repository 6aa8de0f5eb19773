import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { ROOT, succeed } from '../support/run.ts';

export default async function setup() {
  const scratch = mkdtempSync(join(tmpdir(), 'package-'));
  process.env.PACKAGE_SCRATCH = scratch;
  await succeed('npm', ['pack', '--pack-destination', scratch]);
  // The git URL is that of a copy with a branch. CI may check out a commit with none, which Yarn cannot install.
  await succeed('git', ['clone', ROOT, 'repository'], { cwd: scratch });
  await succeed('git', ['checkout', '-B', 'main'], { cwd: join(scratch, 'repository') });
}
