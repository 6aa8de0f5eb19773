// Runs examples of the manual as they are printed, and lets time pass around them.
import { randomUUID } from 'node:crypto';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach } from '@jest/globals';
import { commandFrom, writeExamples } from '../../support/manual.ts';
import { ROOT, succeed } from '../../support/run.ts';
import { findingsOf } from '../../support/template.ts';
import { linkModules } from '../modules.ts';
import { invoke } from '../runtime/lambda.ts';

export const MINUTE_MS = 60_000;
export const HOUR_MS = 60 * MINUTE_MS;

/** The source file of each of the package's entries. */
export const ENTRIES = {
  'middy-idempotency-key': join(ROOT, 'lambda/wrap.ts'),
  'middy-idempotency-key/awslambda': join(ROOT, 'local/awslambda.ts'),
  'middy-idempotency-key/cdk': join(ROOT, 'lib/index.ts'),
  'middy-idempotency-key/client': join(ROOT, 'client/idempotent-fetch.ts'),
  'middy-idempotency-key/express': join(ROOT, 'lambda/express.ts'),
  'middy-idempotency-key/hono': join(ROOT, 'lambda/hono.ts'),
  'middy-idempotency-key/local': join(ROOT, 'local/index.ts'),
  'middy-idempotency-key/testing': join(ROOT, 'testing/index.ts'),
};

/** A folder with these examples. Only their imports change, so that they lead to source files. */
export function project(names) {
  const folder = mkdtempSync(join(tmpdir(), 'printed-'));
  afterAll(() => rmSync(folder, { recursive: true }));
  linkModules(folder);
  writeFileSync(join(folder, 'package.json'), '{"type":"module"}');
  writeExamples(folder, names);
  const read = (name) => readFileSync(join(folder, name), 'utf8');
  for (const name of names) {
    const code = read(name)
      .replace(/'(middy-idempotency-key[/\w]*)'/g, (_, entry) => JSON.stringify(ENTRIES[entry]))
      .replace(/(from '\.\/[\w-]+)\.js'/g, "$1.ts'");
    writeFileSync(join(folder, name), code);
  }
  return {
    folder,
    read,
    /** Loads a copy of its own, as a new Lambda instance would. `edit` makes a change that the page describes. */
    load(name, edit = (code) => code) {
      const copy = join(folder, `${randomUUID()}.ts`);
      writeFileSync(copy, edit(read(name)));
      return import(copy);
    },
  };
}

/** Gives a function that moves `Date.now` forward, until the end of the test. */
export function movableClock() {
  const realNow = Date.now;
  let aheadMs = 0;
  Date.now = () => realNow() + aheadMs;
  // The database's clock stays behind, and the SDK would blame every failed condition on that.
  process.env.AWS_DISABLE_CLOCK_SKEW_CORRECTION = 'true';
  afterEach(() => {
    aheadMs = 0;
  });
  afterAll(() => {
    Date.now = realNow;
  });
  return (ms) => {
    aheadMs += ms;
  };
}

/** What a call gives to a function that has died: nothing, ever. */
export const never = () => new Promise(() => {});

/** Runs a printed CDK app, and gives the template of its stack. */
export async function synthesize(folder, app, stack) {
  writeFileSync(join(folder, 'package-lock.json'), '{}');
  await succeed(process.execPath, [app], { cwd: folder, env: { CDK_OUTDIR: 'cdk.out' } });
  return JSON.parse(readFileSync(join(folder, `cdk.out/${stack}.template.json`), 'utf8'));
}

/**
 * Runs a bundle as Lambda would, and gives its answer to one event. The copy has no node_modules above it, so an SDK
 * that was left out of the bundle is not found.
 */
export async function callBundle(bundle, handler, request, { version = 4, env = {} } = {}) {
  const root = mkdtempSync(join(tmpdir(), 'bundle-'));
  cpSync(bundle, root, { recursive: true });
  try {
    const answer = await invoke(version, handler, request, { root, env: { NODE_PATH: undefined, ...env } });
    if (answer.error) throw new Error(answer.output);
    return answer;
  } finally {
    rmSync(root, { recursive: true });
  }
}

/** The folder that `cdk deploy` would upload for this function. */
export const bundleOf = (folder, { Code }) => join(folder, `cdk.out/asset.${Code.S3Key.replace('.zip', '')}`);

/** Bundles an example with the manual's esbuild command, and gives the bundle's folder. */
export async function bundleWithEsbuild(folder, name) {
  const args = commandFrom('npx esbuild refunds.ts').split(' ').slice(3);
  await succeed(join(ROOT, 'node_modules/.bin/esbuild'), [name, ...args], { cwd: folder });
  return join(folder, args.find((arg) => arg.startsWith('--outdir=')).split('=')[1]);
}

/** The type of the resource whose name a template prints as `TableName`. */
export const printedTableOf = ({ Resources, Outputs }) => Resources[Outputs.TableName.Value.Ref].Type;

/** What the validator says of a template. W3005 is about a dependency that CDK gives every function on its role. */
export const faultsOf = (template) =>
  findingsOf(JSON.stringify(template)).filter((finding) => !finding.startsWith('W3005'));

export const propertiesOf = ({ Resources }, type) =>
  Object.values(Resources).flatMap(({ Type, Properties }) => (Type === `AWS::${type}` ? [Properties] : []));

/** Evaluates the code in a sentence of the manual that starts with these words. `scope` has its variables. */
export function evaluate(start, scope) {
  const AsyncFunction = (async () => {}).constructor;
  return new AsyncFunction(...Object.keys(scope), `return ${commandFrom(start)}`)(...Object.values(scope));
}

/** Keeps the lines of `logMetrics` out of the test output. It gives a function for those of the running test. */
export function captureMetrics() {
  const { write } = process.stdout;
  let lines = [];
  process.stdout.write = (text, ...rest) =>
    String(text).startsWith('{"_aws"')
      ? lines.push(JSON.parse(text))
      : write.call(process.stdout, text, ...rest);
  afterEach(() => {
    lines = [];
  });
  afterAll(() => {
    process.stdout.write = write;
  });
  return () => lines;
}
