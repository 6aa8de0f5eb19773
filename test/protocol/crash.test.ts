import { expect, test } from '@jest/globals';
import { ENDPOINT } from '../support/harness.ts';
import { succeed } from '../support/run.ts';

test('workers that are killed mid-request leave one agent for each key', async () => {
  const args = ['test/crash/run.ts', '--keys', '60', '--kills', '6', '--endpoint', ENDPOINT];
  const { keys, kills, agents, strays, retries } = JSON.parse(await succeed(process.execPath, args));
  expect({ agents, strays, kills }).toEqual({ agents: keys, strays: 0, kills: 6 });
  expect(keys).toBeGreaterThanOrEqual(60);
  expect(retries).toBeGreaterThan(0);
}, 240_000);
