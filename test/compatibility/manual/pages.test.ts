import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { expect, test } from '@jest/globals';
import { EXAMPLES, PAGES, writeExamples } from '../../support/manual.ts';
import { ROOT, run } from '../../support/run.ts';
import { linkModules } from '../modules.ts';
import { ENTRIES } from './printed.ts';

test("every TypeScript example in the manual compiles, and so do the public types' tests", async () => {
  const folder = mkdtempSync(join(tmpdir(), 'examples-'));
  expect(EXAMPLES.length).toBeGreaterThan(10);
  const names = EXAMPLES.map(({ name }) => name);
  expect([...new Set(names)]).toEqual(names);
  writeExamples(folder, names);
  cpSync(join(ROOT, 'test/types'), folder, { recursive: true });
  linkModules(folder);
  const paths = Object.fromEntries(Object.entries(ENTRIES).map(([entry, file]) => [entry, [file]]));
  const config = {
    extends: join(ROOT, 'tsconfig.json'),
    compilerOptions: { paths, verbatimModuleSyntax: false },
    include: ['*.ts', 'test'],
  };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
  writeFileSync(join(folder, 'package.json'), '{"type":"module"}');
  // Jest loads a test as CommonJS, where an import needs no file ending.
  writeFileSync(join(folder, 'test/package.json'), '{"type":"commonjs"}');
  const { status, output } = await run(join(ROOT, 'node_modules/.bin/tsc'), ['-p', folder]);
  rmSync(folder, { recursive: true });
  expect({ status, output }).toEqual({ status: 0, output: '' });
});

test.each(PAGES)('every link in $path leads to a file and a heading', ({ path, text }) => {
  const anchorOf = (heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .trim()
      .replaceAll(' ', '-');
  const broken = [...text.matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].filter(([, file, anchor]) => {
    const target = file ? join(dirname(path), file) : path;
    const headings = PAGES.find((page) => page.path === target)?.text.match(/^#+ .*/gm) ?? [];
    return !existsSync(join(ROOT, target)) || (anchor && !headings.map(anchorOf).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
