import { globSync, mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from '../support/run.ts';

export const OUTSIDE_MODULES = join(ROOT, 'test/compatibility/node_modules');

/** Lets code in a temporary folder import what a compatibility test can: the packages of both installs. */
export function linkModules(folder) {
  const packages = new Map(
    [join(ROOT, 'node_modules'), OUTSIDE_MODULES].flatMap((cwd) =>
      globSync(['[!@.]*', '@*/*'], { cwd }).map((name) => [name, join(cwd, name)]),
    ),
  );
  for (const [name, target] of packages) {
    const link = join(folder, 'node_modules', name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync(target, link, 'junction');
  }
}
