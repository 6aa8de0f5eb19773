// A user's project, in a folder outside the checkout.
import { cpSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT, run, succeed } from '../support/run.ts';

const SCRATCH = process.env.PACKAGE_SCRATCH;
export const MANIFEST = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
export const NAME = MANIFEST.name;
export const TARBALL = join(SCRATCH, `${NAME}-${MANIFEST.version}.tgz`);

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
};

export function newProject(name, manifest = undefined) {
  const cwd = join(SCRATCH, name);
  const write = (file, text) => writeFileSync(join(cwd, file), text);
  mkdirSync(cwd);
  if (manifest) write('package.json', JSON.stringify(manifest));
  return {
    cwd,
    write,
    /** Adds one of the files in ./files. */
    copy: (file, to = file) => cpSync(join(ROOT, 'test/package/files', file), join(cwd, to)),
    install: (...args) => succeed('npm', ['install', ...args], { cwd, env }),
    /** Runs a command that must succeed, and gives all that it printed. */
    shell: (command) => succeed('sh', ['-c', `${command} 2>&1`], { cwd, env }),
    run: (file, ...args) => run(file, args, { cwd, env }),
  };
}
