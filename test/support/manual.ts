import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ROOT } from './run.ts';

export const PAGES = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].map(
  (path) => ({
    path,
    text: readFileSync(join(ROOT, path), 'utf8'),
  }),
);

/** Every TypeScript and JavaScript block. One whose first line is a comment with a file name is that file. */
export const EXAMPLES = PAGES.flatMap(({ path, text }) =>
  [...text.matchAll(/^```(ts|typescript|js)\n([\s\S]*?)^```/gm)].map(([, language, code], index) => ({
    name:
      /^\/\/ ([\w./-]+\.m?[jt]s)\n/.exec(code)?.[1] ??
      `${path.replace(/\W/g, '-')}-${index + 1}.${language === 'js' ? 'js' : 'ts'}`,
    code,
  })),
);

/** Writes the examples with these names into a folder, from whichever page has them. */
export function writeExamples(folder, names) {
  for (const name of names) {
    const example = EXAMPLES.find((candidate) => candidate.name === name);
    if (!example) throw new Error(`No example in the manual starts with "// ${name}".`);
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), example.code);
  }
}

/** The manual's command that starts with these words: a line of a block, or code in a sentence. */
export function commandFrom(start) {
  const command = PAGES.flatMap(({ text }) => text.split(/[\n`]/)).find((line) => line.startsWith(start));
  if (!command) throw new Error(`No command in the manual starts with "${start}".`);
  return command.replace(/ +# .*/, '');
}
