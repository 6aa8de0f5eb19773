// Streaming, installed from the tarball.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from '@jest/globals';
import { buildSync } from 'esbuild';
import { commandFrom, writeExamples } from '../support/manual.ts';
import { NAME, newProject, TARBALL } from './project.ts';

const project = newProject('streaming', {});
const { cwd } = project;
beforeAll(() => project.install(TARBALL));

test("the manual's crash test passes, and its check fails if a skipped step's text is not written", async () => {
  await project.install('dynalite', 'jest', '@swc/jest', '@swc/core');
  project.write('jest.config.json', JSON.stringify({ transform: { '[.]ts$': '@swc/jest' } }));
  writeExamples(cwd, ['chat.ts']);
  project.copy('chat.test.ts', 'test/chat.test.ts');
  expect(readFileSync(join(cwd, 'test/chat.test.ts'), 'utf8')).toContain(
    commandFrom('invoke: (key, context) => callS'),
  );
  const output = await project.shell('npx jest');
  expect(output).toMatch(/Tests: +1 passed, 1 total/);
  expect(output).not.toContain('did not exit');

  const lines = readFileSync(join(cwd, 'chat.ts'), 'utf8').split('\n');
  project.write('chat.ts', lines.filter((line) => !line.includes('if (!sent)')).join('\n'));
  expect(await project.run('npx', 'jest')).toMatchObject({
    status: 1,
    output: expect.stringMatching(/not safe to retry.*check.*Hello/s),
  });
});

test.each([`import '${NAME}/awslambda'`, `require('${NAME}/awslambda')`])(
  'a bundler keeps %s',
  async (line) => {
    const stdin = { contents: `${line}; console.log(typeof awslambda.streamifyResponse)`, resolveDir: cwd };
    buildSync({ stdin, bundle: true, minify: true, platform: 'node', outfile: join(cwd, 'bundle.cjs') });
    expect(await project.run(process.execPath, 'bundle.cjs')).toMatchObject({ output: 'function\n' });
  },
);
