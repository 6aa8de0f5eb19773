// Each way in brings only its own code into a function's bundle.
import { expect, test } from '@jest/globals';
import { buildSync } from 'esbuild';
import { ROOT } from '../support/run.ts';

function bundle(contents) {
  const stdin = { contents, resolveDir: ROOT };
  const settings = { stdin, bundle: true, format: 'esm', platform: 'node', packages: 'external' };
  const { metafile, outputFiles } = buildSync({ ...settings, write: false, metafile: true });
  const [{ inputs, imports }] = Object.values(metafile.outputs);
  const files = Object.keys(inputs).filter((path) => inputs[path].bytesInOutput > 0);
  const folders = new Set(
    files.flatMap((path) => /\/http\/(lambda|stream|app\/\w+)\//.exec(path)?.[1] ?? []),
  );
  const packages = new Set(imports.map(({ path }) => path).filter((path) => !path.startsWith('node:')));
  return { folders: [...folders].sort(), packages: [...packages], text: outputFiles[0].text };
}

test.each(['hono', 'express'])(
  'the middleware for %s, with step and downstreamKey, has no other way in',
  (name) => {
    const { folders, packages, text } = bundle(
      `export * from './lambda/${name}.ts'; export { step, downstreamKey } from './lambda/wrap.ts'`,
    );
    expect([folders, packages]).toEqual([[`app/${name}`], ['@aws-sdk/client-dynamodb']]);
    expect(text).not.toMatch(/@middy|httpMethod|rawPath/);
  },
);

test('wrap has none of the middleware for apps', () => {
  expect(bundle("export { wrap } from './lambda/wrap.ts'").folders).toEqual(['lambda', 'stream']);
});
