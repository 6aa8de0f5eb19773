// What docs/testing.md prints besides its examples.
import { PAGES } from '../support/manual.ts';

export const PAGE = PAGES.find(({ path }) => path === 'docs/testing.md').text;
export const FAILURE = /^```text\n([\s\S]*?)\n```/m.exec(PAGE)[1];

/** Applies the page's one-line fix to its handler. */
export function fixed(code) {
  const [, before, after] = /^```diff\n-(.*)\n\+(.*)\n```/m.exec(PAGE);
  if (!code.includes(before)) throw new Error(`The handler has no line "${before}".`);
  return code.replace(before, after);
}
