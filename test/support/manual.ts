import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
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
      /^\/\/ ([\w.-]+\.[jt]s)\n/.exec(code)?.[1] ??
      `${path.replace(/\W/g, '-')}-${index + 1}.${language === 'js' ? 'js' : 'ts'}`,
    code,
  })),
);
