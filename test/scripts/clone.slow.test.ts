// How a clone sets itself up, and what keeps an install from the git URL working.
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { ROOT, run, succeed } from '../support/run.ts';

const readJson = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));
const lockedIn = (folder) => Object.entries(readJson(ROOT, folder, 'package-lock.json').packages);

// An install from the git URL installs every development dependency, and Yarn 1 runs all of their scripts.
test('the only install scripts are those that find a prebuilt binary', () => {
  expect(lockedIn('.').flatMap(([path, { hasInstallScript }]) => (hasInstallScript ? path : []))).toEqual(
    ['@parcel/watcher', '@swc/core', 'classic-level', 'esbuild', 'node'].map(
      (name) => `node_modules/${name}`,
    ),
  );
});

test.each(['.', 'test/compatibility'])('the lock file in %s names no registry', (folder) => {
  expect(lockedIn(folder).filter(([, { resolved }]) => resolved)).toEqual([]);
});

test('the compatibility tests have no second copy of a peer', () => {
  const peers = Object.keys(readJson(ROOT, 'package.json').peerDependencies);
  const paths = new Map(lockedIn('test/compatibility'));
  expect(peers.filter((name) => paths.has(`node_modules/${name}`))).toEqual([]);
});

const scratch = mkdtempSync(join(tmpdir(), 'clone-'));
afterAll(() => rmSync(scratch, { recursive: true }));

const env = { npm_config_offline: 'true', npm_config_cache: join(scratch, 'cache') };

/** A bare clone with this project's hooks. Its one tool is a local tarball, so that no registry is needed. */
async function newClone() {
  const cwd = mkdtempSync(join(scratch, 'clone-'));
  const write = (file, value) => writeFileSync(join(cwd, file), JSON.stringify(value));
  const npm = (...args) => run('npm', ['--silent', ...args], { cwd, env });
  const { prestart, pretest } = readJson(ROOT, 'package.json').scripts;
  const printVersion = `node -p "require('tool/package.json').version"`;
  const scripts = { prestart, pretest, start: printVersion, test: printVersion };

  async function lockTool(version) {
    write('package/package.json', { name: 'tool', version });
    await succeed('tar', ['-czf', `tool-${version}.tgz`, 'package'], { cwd });
    write('package.json', { type: 'module', scripts, devDependencies: { tool: `file:tool-${version}.tgz` } });
    // Made beside the clone and copied in, as a pull would, since npm would also update its list of what is installed.
    const elsewhere = mkdtempSync(join(scratch, 'lock-'));
    for (const file of ['package.json', `tool-${version}.tgz`])
      cpSync(join(cwd, file), join(elsewhere, file));
    await succeed('npm', ['install', '--package-lock-only'], { cwd: elsewhere, env });
    cpSync(join(elsewhere, 'package-lock.json'), join(cwd, 'package-lock.json'));
  }

  mkdirSync(join(cwd, 'package'));
  cpSync(join(ROOT, 'scripts/ensure-installed.js'), join(cwd, 'scripts/ensure-installed.js'));
  await lockTool('1.0.0');
  return { cwd, npm, lockTool };
}

const INSTALLED = { status: 0, stdout: '1.0.0\n', stderr: expect.stringContaining('Installing') };
const LEFT_ALONE = { status: 0, stdout: '1.0.0\n', stderr: '' };

test.concurrent.each(['start', 'test'])('npm %s installs the tools in a bare clone, once', async (script) => {
  const { npm } = await newClone();
  expect(await npm(script)).toMatchObject(INSTALLED);
  expect(await npm(script)).toMatchObject(LEFT_ALONE);
});

test.concurrent('what a plain npm ci installed is left alone, until the lock file changes', async () => {
  const { npm, lockTool } = await newClone();
  await npm('ci');
  expect(await npm('test')).toMatchObject(LEFT_ALONE);
  await lockTool('2.0.0');
  expect(await npm('test')).toMatchObject({ ...INSTALLED, stdout: '2.0.0\n' });
});

test.concurrent('an install that was interrupted, or left out the tools, is done again', async () => {
  const { cwd, npm } = await newClone();
  await npm('ci', '--omit=dev');
  expect(await npm('test')).toMatchObject(INSTALLED);
  rmSync(join(cwd, 'node_modules/.package-lock.json'));
  expect(await npm('test')).toMatchObject(INSTALLED);
});

test.concurrent('when the install fails, the script does not run', async () => {
  const { cwd, npm } = await newClone();
  writeFileSync(join(cwd, 'package-lock.json'), '{');
  const { status, stdout, stderr } = await npm('test');
  expect([status === 0, stdout]).toEqual([false, '']);
  expect(stderr).not.toContain('Cannot find module');
});
