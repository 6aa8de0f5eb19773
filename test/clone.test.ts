// How a clone sets itself up, and what keeps an install from the git URL small.
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { ROOT, run, succeed } from './support/run.ts';

const readJson = (file) => JSON.parse(readFileSync(join(ROOT, file), 'utf8'));

test('nothing that the build installs has an install script, but for esbuild, whose script compiles nothing', () => {
  const packages = Object.entries(readJson('package-lock.json').packages);
  expect(packages.filter(([, entry]) => entry.hasInstallScript).map(([path]) => path)).toEqual([
    'node_modules/esbuild',
  ]);
});

test('the build uses the versions that the tests use', () => {
  const { 'cdk-launcher': _, ...ranges } = readJson('package.json').devDependencies;
  const versionsIn = (lock) =>
    Object.keys(ranges).map((name) => `${name} ${readJson(lock).packages[`node_modules/${name}`].version}`);
  expect(readJson('tools/package.json').devDependencies).toMatchObject(ranges);
  expect(versionsIn('package-lock.json')).toEqual(versionsIn('tools/package-lock.json'));
});

test('every script but the build sets the clone up first', () => {
  const { scripts } = readJson('package.json');
  const names = Object.keys(scripts).filter((name) => !name.startsWith('pre'));
  expect(names.filter((name) => scripts[`pre${name}`] !== 'node scripts/ensure-installed.js')).toEqual([
    'build',
  ]);
});

const scratch = mkdtempSync(join(tmpdir(), 'clone-'));
afterAll(() => rmSync(scratch, { recursive: true }));

/** A clone whose one tool is a local stand-in for the CDK command, so that no registry is needed. */
async function newClone() {
  const cwd = mkdtempSync(join(scratch, 'clone-'));
  const files = {
    'package.json': JSON.stringify({
      type: 'module',
      scripts: { build: 'exit 0' },
      devDependencies: { 'cdk-launcher': 'file:tools/cdk' },
    }),
    'tools/package.json': JSON.stringify({ devDependencies: { 'aws-cdk': 'file:stand-in' } }),
    'tools/stand-in/package.json': JSON.stringify({
      name: 'aws-cdk',
      version: '1.0.0',
      bin: { cdk: 'bin/cdk' },
    }),
    'tools/stand-in/bin/cdk': '#!/usr/bin/env node\nconsole.log(process.argv[2]); process.exitCode = 3;',
  };
  for (const [file, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, file)), { recursive: true });
    writeFileSync(join(cwd, file), text);
  }
  for (const path of ['scripts/ensure-installed.js', 'tools/cdk'])
    cpSync(join(ROOT, path), join(cwd, path), { recursive: true });
  const env = { npm_config_offline: 'true' };
  const shell = (command) => run('sh', ['-c', command], { cwd, env });
  await succeed('npm', ['install', '--package-lock-only'], { cwd: join(cwd, 'tools'), env });
  return { cwd, shell, hasTools: () => existsSync(join(cwd, 'node_modules/aws-cdk/bin/cdk')) };
}

const SET_UP = 'node scripts/ensure-installed.js';

test('the tools are installed once, and come back after a plain install', async () => {
  const { shell, hasTools } = await newClone();
  expect([await shell(SET_UP), hasTools()]).toMatchObject([{ status: 0, stdout: '' }, true]);
  expect(await shell(SET_UP)).toMatchObject({ status: 0, output: '' });
  for (const plain of ['npm install', 'npm ci']) {
    expect([(await shell(plain)).status, hasTools()]).toEqual([0, false]);
    expect([(await shell(SET_UP)).status, hasTools()]).toEqual([0, true]);
  }
});

test('after a plain install, npx cdk installs the tools and runs the real command', async () => {
  const { shell } = await newClone();
  await shell('npm install');
  expect(await shell('npx --no cdk synth')).toMatchObject({ status: 3, stdout: 'synth\n' });
});

test("a link to another clone's complete install is left alone", async () => {
  const [first, second] = await Promise.all([newClone(), newClone()]);
  await first.shell(SET_UP);
  symlinkSync(join(first.cwd, 'node_modules'), join(second.cwd, 'node_modules'));
  expect(await second.shell(SET_UP)).toMatchObject({ status: 0, output: '' });
  expect(existsSync(join(second.cwd, 'tools/node_modules'))).toBe(false);
});
