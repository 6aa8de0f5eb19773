// The simulation replaces the global clock, so it runs in a process of its own.
import { expect, test } from '@jest/globals';
import { RELEASES } from '../support/releases.ts';
import { run, succeed } from '../support/run.ts';

const simulate = (...args) => succeed(process.execPath, ['test/simulation/run.ts', ...args]);

test('3,000 schedules break no invariant, and between them reach every outcome', async () => {
  const output = await simulate('--schedules', '3000');
  expect(output).toContain('3000 schedules broke no invariant');
  const reached = [
    'crashes',
    'freezes',
    'takeovers',
    'ran',
    'freed',
    'unrecorded',
    'replayed',
    'large responses',
    'once calls',
    'steps that ran',
    'steps that were resumed',
    'steps refused: idempotency_outcome_unknown',
    'other bodies refused by a paused key',
    'unfinished items that were swept',
    'steps resumed after their key expired',
    'steps resumed across releases',
    'kept failures that were replayed',
    'atMostOnce runs that shouldRetry repeated',
    'replays with a Set and a BigInt',
    'calls to the service that took effect and then failed',
    'calls that the service knew',
    'pauses with no steps that were resumed',
    'operations that went on under another key',
    'results that a later key decrypted',
    'key functions that failed or were late',
    'statuses that an app stored: 422',
    'statuses that an app did not store: 429',
    'statuses that an app did not store: 500',
    'routes that threw',
    'routes that a 504 left running',
    'routes that outlived leaseSeconds',
    'requests that were over before their route, and freed the key',
    'requests that were over before their route, and paused the key',
    'records marked for an unreached step',
    'records marked after a pause with no listed step',
    'records marked after a claim with no listed step',
    ...['takes every step', 'renames a step', 'takes another branch'].map(
      (path) => `unmarked records of a retry that ${path}`,
    ),
    ...['wait', 'reject', 'race', 'optimistic', ...RELEASES.slice(1)].map((mode) => `instances: ${mode}`),
    ...['app on Lambda', 'app on a server', 'keys old', 'keys new', 'keys new,old', 'keys none,old'].map(
      (kind) => `instances: ${kind}`,
    ),
  ];
  const codes = [
    'key_reused',
    'request_in_progress',
    'response_unavailable',
    'outcome_unknown',
    'store_unavailable',
  ];
  for (const name of [...reached, ...codes])
    expect(output).toMatch(new RegExp(`\\d  (idempotency_)?${name}\n`));
}, 240_000);

test.each([
  [
    '0.2.0',
    ['has another body than step run', 'got its 409 from a step', 'an attempt saw only some old steps'],
  ],
  ['0.3.0', ['the service acted twice', 'did not report its pause', 'does not say whose it is']],
])(
  'the oracle finds the faults of release %s',
  async (version, faults) => {
    const args = ['test/simulation/run.ts', '--release', version, '--keep-going', '--schedules', '600'];
    const { status, stdout } = await run(process.execPath, args);
    expect(status).toBe(1);
    for (const fault of faults) expect(stdout).toContain(fault);
  },
  120_000,
);

test('a seed gives the same steps every time', async () => {
  const steps = async (seed) => (await simulate('--seed', seed)).replace(/in [\d.]+ s/, '');
  expect(await steps('7')).toBe(await steps('7'));
  expect(await steps('7')).not.toBe(await steps('8'));
});

test('every step gives up in time, on the simulated clock', async () => {
  const results = JSON.parse(await succeed(process.execPath, ['test/simulation/time-limits.ts']));
  const about = (ms) => expect.closeTo(ms, -2.4); // Within 125 ms.
  expect(results).toMatchObject({
    'claim 30000': [503, about(4000)],
    'claim 3000': [503, about(1500)],
    'record 30000': [201, about(10_000)],
    'record 3000': [201, about(2800)],
    'pieces 30000': [201, about(10_000)],
    'pieces 3000': [201, about(2800)],
    'release 30000': [500, about(4000)],
    'release 3000': [500, about(1500)],
    'commit 30000': [503, about(10_000)],
    'commit 3000': [503, about(2800)],
    'wait 30000': [429, about(10_000)],
    'wait 3000': [429, about(1500)],
  });
  for (const step of ['record', 'pieces', 'release', 'commit'])
    expect(results[`${step} 240`][1]).toBeLessThan(240);
});
