import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { command } from '../support/command.ts';
import { ROOT } from '../support/run.ts';

test.each([[[]], [['list']], [['inspect']], [['forget']], [['check']]])('%j has --help', async (args) => {
  expect(await command([...args, '--help'])).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(`^Usage: middy-idempotency-key ${args[0] ?? 'COMMAND'} ?`),
    stderr: '',
  });
});

test.each(['--version', '-v'])('%s prints the version', async (flag) => {
  const { version } = JSON.parse(readFileSync(`${ROOT}/package.json`, 'utf8'));
  expect(await command([flag])).toMatchObject({ status: 0, output: `${version}\n` });
});

test.each([
  [[], 'inspect, forget or check'],
  [['constructor'], 'inspect, forget or check'],
  [['inspect', '--org', 'acme'], 'one KEY'],
  [['forget', 'a', 'b', '--org', 'acme'], 'one KEY'],
  [['forget', '--org', 'acme', '-k1'], 'after "--"'],
  [['forget', 'a'], 'either --org'],
  [['forget', 'a', '--org', ''], 'either --org'],
  [['forget', 'a', '--org', 'acme', '--name', 'fulfil'], 'either --org'],
  [['forget', 'a', '--org', 'acme', '--org', 'globex'], '--org only once'],
  [['forget', 'a', '--org', 'acme', '--step', ''], "step's label"],
  [['forget', 'a', '--org', 'acme', '--table', ''], 'IDEMPOTENCY_TABLE_NAME'],
  [['forget', 'a', '--org'], 'argument missing'],
  [['list', 'order-7'], 'only options'],
  [['list', '--org', ''], '--org was empty'],
  [['list', '--org', 'acme', '--name', 'fulfil'], 'not both'],
  [['list', '--older-than', '15'], 's, m, h or d'],
  [['list', '--older-than', '1h30m'], 's, m, h or d'],
  [['list', '--newer-than', ''], '--newer-than takes'],
  [['list', '--older-than', '1h', '--newer-than', '15m'], 'No row can match'],
  [['check'], 'one URL'],
  [['check', 'file:///refunds'], 'https://'],
  [['check', 'http://127.0.0.1:0', '--origin', 'app'], '--origin takes'],
  [['check', 'http://127.0.0.1:0', '--key-header', 'a b'], '--key-header takes'],
  [['check', 'http://127.0.0.1:0', '-d', '@absent.json'], 'ENOENT'],
])('%j is bad usage: %s', async (args, cause) => {
  expect(await command(args)).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining(cause),
  });
});
