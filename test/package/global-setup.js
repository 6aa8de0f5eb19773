import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { succeed } from '../support/run.ts';

export default async function setup() {
  const scratch = mkdtempSync(join(tmpdir(), 'package-'));
  process.env.PACKAGE_SCRATCH = scratch;
  await succeed('npm', ['pack', '--pack-destination', scratch]);
}
