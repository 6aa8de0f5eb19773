// The examples of docs/clients.md, as printed but for the port, against the sample API.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from '@jest/globals';
import { startSample } from '../../scripts/sample.ts';
import { AGENT, caller } from '../support/api.ts';
import { ENDPOINT } from '../support/harness.ts';
import { answer, breakOff, FILE_BYTES, lose, withApi, withLink } from '../support/link.ts';
import { commandFrom, PAGES } from '../support/manual.ts';
import { run, succeed } from '../support/run.ts';

const cwd = mkdtempSync(join(tmpdir(), 'clients-'));
const options = { cwd, env: { no_proxy: '127.0.0.1' } };
const sample = await startSample({ endpoint: ENDPOINT, tablePrefix: `${randomUUID()}-` });
afterAll(async () => {
  rmSync(cwd, { recursive: true });
  await sample.stop();
});

const agents = async () => (await caller(sample.url, 'local-acme')('GET')).body.data;
const page = PAGES.find(({ path }) => path === 'docs/clients.md').text;

const exampleIn = (language) => page.split(`\`\`\`${language}\n`)[1].split('```')[0];

const runExample = (program, args, code, faults) =>
  withLink(sample.url, faults, async ({ url, sent }) => {
    const before = (await agents()).map(({ id }) => id);
    const result = await run(program, [...args, code.replace('http://127.0.0.1:3000', url)], options);
    return { ...result, sent, made: (await agents()).filter(({ id }) => !before.includes(id)) };
  });

/** `npm test` needs nothing but Node. With CI set, a missing program is a failure. */
function canRun(...programs) {
  const missing = programs.filter((program) => !process.env.CI && spawnSync(program, ['--help']).error);
  if (missing.length > 0) console.warn(`Left out: the manual's example that needs ${missing.join(' and ')}.`);
  return missing.length === 0;
}

test('the idempotentFetch example makes one agent, after a lost response, a 503 and a broken body', async () => {
  const source = new URL('../../client/idempotent-fetch.ts', import.meta.url).href;
  const code = exampleIn('ts').replace('middy-idempotency-key/client', source);
  const { status, sent, made } = await runExample(process.execPath, ['-e'], code, [
    lose,
    answer(503),
    breakOff,
  ]);
  expect([status, sent.length, made.length]).toEqual([0, 4, 1]);
});

const curlCommand = () =>
  `curl -sS ${commandFrom('--retry 4')} -w '%{http_code}' -H 'Idempotency-Key: ${randomUUID()}' \\
    -H 'Authorization: Bearer local-acme' -H 'Content-Type: application/json' -d '${JSON.stringify(AGENT)}' \\
    http://127.0.0.1:3000/api/v1/agents && cat response.json`;

function testCurlExample() {
  const runOver = (faults) => runExample('sh', ['-c'], curlCommand(), faults);

  test('prints the one agent once, after a lost response, a 503 and a body that breaks off', async () => {
    const { status, stdout, sent, made } = await runOver([lose, answer(503), breakOff]);
    expect([status, stdout.slice(0, 3), sent.length]).toEqual([0, '201', 4]);
    expect(made).toEqual([JSON.parse(stdout.slice(stdout.indexOf('{')))]);
  });

  test('retries a 429 no sooner than it asks, and takes a 409 as final', async () => {
    const { stdout, sent } = await runOver([answer(429, { 'Retry-After': '2' }), answer(409)]);
    expect([stdout.slice(0, 3), sent.length]).toEqual(['409', 2]);
    expect(sent[1].atMs - sent[0].atMs).toBeGreaterThan(1900);
  });
}

if (canRun('curl')) {
  describe('the curl example', testCurlExample);

  test('curl -F twice with one key is one run, and a changed field is a 409', () =>
    withApi([], async ({ url, op, sent }) => {
      writeFileSync(join(cwd, 'scan.bin'), Buffer.from(FILE_BYTES));
      const args = ['-sS', '-H', `Idempotency-Key: ${op.key}`, '-F', 'file=@scan.bin', `${url}/new`];
      const upload = async (field) => JSON.parse(await succeed('curl', [...args, '-F', field], options));
      expect([await upload('a=1'), await upload('a=1')]).toEqual(Array(2).fill({ run: 1, got: FILE_BYTES }));
      expect(sent[1].type).not.toBe(sent[0].type);
      expect((await upload('a=2')).error.code).toBe('idempotency_key_reused');
    }));
}
