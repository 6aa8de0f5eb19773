import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { AGENT, caller } from '../support/api.ts';
import { ROOT, succeed } from '../support/run.ts';

test('the inspect command that npm start prints works as it stands, in a shell that has an AWS profile', async () => {
  const env = { PATH: process.env.PATH, PORT: '0' };
  const server = spawn(process.execPath, ['scripts/start.ts'], { cwd: ROOT, env });
  try {
    const printed = String(await once(server.stdout, 'data'));
    const command = printed.split('\n\n').find((paragraph) => paragraph.includes(' inspect '));
    // Only the printed command can lead to the sample's database: the tests' own has no such key.
    const inspect = () => succeed('sh', ['-c', command], { env: { AWS_PROFILE: 'absent' } });
    expect(await inspect()).not.toContain('finished');

    const [url] = /http:\/\/127\.0\.0\.1:\d+/.exec(printed);
    const [, key] = /Idempotency-Key: ([\w-]+)/.exec(printed);
    const [, apiKey] = /Bearer ([\w-]+)/.exec(printed);
    await caller(url, apiKey)('POST', '', AGENT, key);
    expect(await inspect()).toMatch(/finished.*201/s);
  } finally {
    server.kill();
  }
});
