// The tarball, added to the kinds of project that people already have.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from '@jest/globals';
import { commandFrom, writeExamples } from '../support/manual.ts';
import { ROOT } from '../support/run.ts';
import { MANIFEST, newProject, TARBALL } from './project.ts';

describe('a project from cdk init', () => {
  const project = newProject('shop');
  // The template brings one test of its own.
  const expectTestsToPass = async () =>
    expect(await project.shell('npm test')).toMatch(/Tests: +3 passed, 3 total/);

  beforeAll(async () => {
    const cdk = join(ROOT, 'node_modules/.bin/cdk');
    await project.shell(`"${cdk}" init app --language typescript --generate-only --no-notices`);
    await project.install(TARBALL, 'dynalite');
    writeExamples(project.cwd, ['refunds.ts', 'test/refunds.test.ts']);
    project.copy('stack.test.ts', 'test/stack.test.ts');
  });

  test("compiles and passes the manual's test and a test of the construct, unchanged", async () => {
    await project.shell('npm run build');
    await expectTestsToPass();
  });

  test.each([30, 29])('passes them with Jest %i and ts-jest', async (major) => {
    await project.install(
      '--save-dev',
      `jest@${major}`,
      `@types/jest@${major}`,
      // ts-jest needs this at the top of node_modules, where a change of Jest's version does not leave it.
      `jest-util@${major}`,
      'ts-jest@29',
      'typescript@5',
    );
    project.write('jest.config.js', "module.exports = { preset: 'ts-jest' };");
    // As in the template's earlier versions. Without isolatedModules, ts-jest checks types too.
    const compilerOptions = { target: 'es2020', module: 'commonjs', strict: true, skipLibCheck: true };
    project.write('tsconfig.json', JSON.stringify({ compilerOptions }));
    expect(await project.shell('npx jest --version')).toMatch(new RegExp(`^${major}\\.`));
    await expectTestsToPass();
  });
});

const OLDEST_SDK = MANIFEST.peerDependencies['@aws-sdk/client-dynamodb'].slice(1);

// The date gives the SDK the dependencies that a lock file of its time holds.
describe.each([
  { middy: '3', sdk: OLDEST_SDK, before: '2023-08-26', readsEndpoint: false },
  { middy: '4', sdk: '3.540.0', before: '2024-03-25', readsEndpoint: true },
])('a project on Middy $middy and SDK $sdk', ({ middy, sdk, before, readsEndpoint }) => {
  const project = newProject(`middy-${middy}`, {});
  const older = (client) =>
    project.run(process.execPath, '--no-experimental-require-module', 'older.cjs', client);

  beforeAll(async () => {
    const sdks = ['client', 'lib'].map((name) => `@aws-sdk/${name}-dynamodb@${sdk}`);
    const tools = ['typescript@4.9', '@types/node@18'];
    await project.install('--save-exact', '--before', before, `@middy/core@${middy}`, ...sdks, ...tools);
    await project.install(TARBALL, 'dynalite');
    project.copy('older.cjs');
  });

  test.each(readsEndpoint ? ['own', 'default'] : ['own'])(
    'commits once, with its %s client',
    async (client) => {
      const { stdout, stderr } = await older(client);
      expect(stdout ? JSON.parse(stdout) : stderr).toEqual({
        statuses: [201, 201, 409],
        bodies: [true, true],
        refused: 'ConditionalCheckFailed',
        orders: [{ pk: { S: 'order 1' }, lines: { L: [{ M: { cents: { N: '5' } } }] } }],
      });
    },
  );

  if (!readsEndpoint) {
    test('startDynamoDB throws, since a default client would call AWS', async () => {
      // No handler is run here, so nothing is sent even if the check is broken.
      const code = "require('middy-idempotency-key/local').startDynamoDB().then(({ stop }) => stop())";
      expect(await project.run(process.execPath, '-e', code)).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('ignores AWS_ENDPOINT_URL_DYNAMODB'),
      });
    });
  }

  test('TypeScript 4.9 finds each mistake, and no fault in the types', () => expectMistakes(project));
});

test("a project that pins only the SDK's client keeps it, and commits once, with the manual's line", async () => {
  const dependencies = { '@aws-sdk/client-dynamodb': '3.687.0', '@middy/core': '4', dynalite: '4' };
  const project = newProject('pinned', { dependencies });
  await project.installAsInManual('npm install --save-exact ./middy');
  expect(await project.shell('npm ls @aws-sdk/client-dynamodb --depth=0')).toContain('@3.687.0');
  project.copy('older.cjs');
  expect(JSON.parse(await project.shell('node older.cjs default')).statuses).toEqual([201, 201, 409]);
});

test("the manual's stack and alarms synthesize on the oldest CDK, with the runtime that the manual gives", async () => {
  const project = newProject('oldest-cdk', {});
  const oldest = ['aws-cdk-lib', 'constructs'].map(
    (name) => `${name}@${MANIFEST.peerDependencies[name].slice(1)}`,
  );
  await project.install('--save-exact', TARBALL, ...oldest, 'esbuild', 'tsx');
  writeExamples(project.cwd, ['refunds.ts', 'app.ts']);
  const app = readFileSync(join(project.cwd, 'app.ts'), 'utf8')
    .replace('{ Runtime }', '{ Runtime, RuntimeFamily }')
    .replace('Runtime.NODEJS_24_X', commandFrom('new Runtime('));
  const alarms = `import { IdempotencyMonitoring } from 'middy-idempotency-key/cdk';
    new IdempotencyMonitoring(stack, 'Monitoring', { namespace: 'Shop' });`;
  project.write('app.ts', app + alarms);
  expect(await project.shell('CDK_OUTDIR=out npx tsx app.ts && cat out/Shop.template.json')).toMatch(
    /IDEMPOTENCY_TABLE_NAME.*expiresAt.*AWS::CloudWatch::Alarm/s,
  );
});

test("TypeScript 4.9 finds each mistake with today's SDK too", async () => {
  const project = newProject('typescript-4', {});
  await project.install('--save-exact', '--before', '2024-03-25', 'typescript@4.9', '@types/node@18');
  await project.install(TARBALL);
  await expectMistakes(project);
});

test.each([
  ['4.9', ['--before', '2024-03-25', 'typescript@4.9', '@types/node@18']],
  ['latest', ['typescript@latest', '@types/node@24']],
])(
  "on TypeScript %s, a result's type is what comes back, and generic callers and streaming handlers compile",
  async (name, tools) => {
    const project = newProject(`results-${name}`, {});
    await project.install(...tools);
    await project.install(TARBALL, '@types/aws-lambda');
    const files = ['results.ts', 'streaming.ts'];
    for (const file of files) project.write(file, readFileSync(join(ROOT, 'test/types', file), 'utf8'));
    const flags =
      '--declaration --outDir out --strict --skipLibCheck --target es2020 --module node16 --types node';
    expect(await project.run('npx', 'tsc', ...flags.split(' '), ...files)).toMatchObject({
      status: 0,
      output: '',
    });
  },
);

async function expectMistakes(project) {
  project.copy('mistakes.ts');
  const lines = readFileSync(join(project.cwd, 'mistakes.ts'), 'utf8').split('\n');
  const wrong = lines.flatMap((line, index) =>
    line.endsWith('// wrong') ? [`mistakes.ts(${index + 1}`] : [],
  );
  for (const module of ['commonjs', 'node16']) {
    // Libraries are checked, to see faults in this package's declarations. Those in others' are not its to mend.
    const flags = ['--declaration', '--outDir', 'out', '--strict', '--target', 'es2020', '--module', module];
    const { output } = await project.run('npx', 'tsc', ...flags, 'mistakes.ts');
    const places = output.match(/^(mistakes|node_modules\/middy-idempotency-key)[^(]*\(\d+/gm);
    expect({ places, output }).toEqual({ places: wrong, output });
  }
}
