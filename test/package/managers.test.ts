// The manual's install lines for pnpm and Yarn 1. Those for npm are in install.test.ts.
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from '@jest/globals';
import { writeExamples } from '../support/manual.ts';
import { MANIFEST, NAME, newProject } from './project.ts';

const managers = newProject('managers', {});
const bin = join(managers.cwd, 'node_modules/.bin');

beforeAll(() => managers.install('pnpm@12', 'yarn@1'));

describe.each([
  ['pnpm', 'tarball', 'pnpm add ./middy', 'pnpm add --save-dev'],
  ['pnpm', 'git URL', 'pnpm add --allow-build=middy', 'pnpm add --save-dev'],
  // The git URL goes first, since an empty cache is what Yarn has trouble with.
  ['Yarn', 'git URL', 'yarn add GIT_URL', 'yarn add --dev dynalite'],
  ['Yarn', 'tarball', 'yarn add ./middy', 'yarn add --dev dynalite'],
])('installed by %s from the %s', (manager, source, line, dynaliteLine) => {
  const project = newProject(`${manager}-${source.replace(' ', '-')}`, { type: 'module' });

  async function printedBy(file) {
    project.copy(file);
    const { stdout, stderr } = await project.run(process.execPath, file);
    return stdout ? JSON.parse(stdout) : stderr;
  }

  beforeAll(async () => {
    await project.installAsInManual(line, bin);
    await project.installAsInManual(dynaliteLine, bin);
  });

  test("the README's handler runs once, and its retry is a replay", async () => {
    writeExamples(project.cwd, ['refunds.ts']);
    const replies = await printedBy('retry.mjs');
    expect(replies).toEqual([
      { status: 201, replayed: false, body: expect.stringContaining('"id"') },
      { status: 201, replayed: true, body: replies[0].body },
    ]);
  });

  test('step and commit find both peers, from CommonJS and from an ES module', async () => {
    const replay = [201, 'true', 4300, 1];
    expect(await printedBy('two-copies.cjs')).toMatchObject({ replays: [replay, replay] });
  });

  test('the command runs', async () => {
    expect(await project.shell(`node_modules/.bin/${NAME} --version`)).toBe(`${MANIFEST.version}\n`);
  });
});
