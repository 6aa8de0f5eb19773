// A user's project, in a folder outside the checkout.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { commandFrom } from '../support/manual.ts';
import { ROOT, run, succeed } from '../support/run.ts';

const SCRATCH = process.env.PACKAGE_SCRATCH;
export const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
export const NAME = MANIFEST.name;
export const TARBALL = join(SCRATCH, `${NAME}-${MANIFEST.version}.tgz`);
const GIT_URL = `git+${pathToFileURL(join(SCRATCH, 'repository'))}`;

// A user's shell has none of this checkout's tools, and here no AWS account either.
const env = {
  ...Object.fromEntries(
    Object.keys(process.env)
      .filter((name) => /^(AWS_|npm_config_local_prefix)/.test(name))
      .map((name) => [name, undefined]),
  ),
  PATH: process.env.PATH.split(':')
    .filter((folder) => !folder.includes('node_modules/.bin'))
    .join(':'),
  AWS_SHARED_CREDENTIALS_FILE: join(SCRATCH, 'none'),
  AWS_CONFIG_FILE: join(SCRATCH, 'none'),
  AWS_EC2_METADATA_DISABLED: 'true',
  CDK_DISABLE_CLI_TELEMETRY: 'true',
  npm_config_prefer_offline: 'true',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  // Yarn would use a registry of its own, and take a cached tarball of the same name for this one.
  YARN_REGISTRY: (await succeed('npm', ['config', 'get', 'registry'])).trim(),
  YARN_CACHE_FOLDER: join(SCRATCH, 'yarn-cache'),
};

export function newProject(name, manifest = undefined) {
  const cwd = join(SCRATCH, name);
  const write = (file, text) => writeFileSync(join(cwd, file), text);
  const shell = (command) => succeed('sh', ['-c', `${command} 2>&1`], { cwd, env });
  mkdirSync(cwd);
  if (manifest) write('package.json', JSON.stringify(manifest));
  return {
    cwd,
    write,
    /** Adds one of the files in ./files. */
    copy: (file, to = file) => cpSync(join(ROOT, 'test/package/files', file), join(cwd, to)),
    install: (...args) => succeed('npm', ['install', ...args], { cwd, env }),
    /** Runs a command that must succeed, and gives all that it printed. */
    shell,
    /** Runs the manual's install line that starts with these words. `bin` is a folder that has its program. */
    installAsInManual(start, bin = undefined) {
      cpSync(TARBALL, join(cwd, basename(TARBALL)));
      const command = commandFrom(start).replaceAll('GIT_URL', GIT_URL);
      return shell(bin ? `PATH="${bin}:$PATH" ${command}` : command);
    },
    run: (file, ...args) => run(file, args, { cwd, env }),
  };
}
