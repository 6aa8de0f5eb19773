// The benchmark's tables about `once`, `step` and `crashTest`, with their limits and numbers of samples.
import { checkoutCrashTest } from './crash-test.ts';
import { type FanOut, fanOut, SLOW_MS } from './fan-out.ts';
import { type EntryPoint, functionCosts } from './functions.ts';
import { mapEach, median, unlogged } from './measure.ts';
import { type Limit, type Row, type Run, table, times } from './report.ts';
import { resultCpuMs } from './results.ts';

export async function functions({ few }: Run): Promise<void> {
  const [warmUp, rounds] = [few(1000), few(1000)];
  // Each request around a step is paused, which is logged.
  const measured = await unlogged(() => functionCosts(warmUp, rounds));
  const [first, repeat] = [mapEach(measured.ms.first, median), mapEach(measured.ms.replay, median)];
  const callsOf = (entryPoint: EntryPoint): string =>
    `${measured.calls.first[entryPoint]}, ${measured.calls.replay[entryPoint]}`;
  const row = (label: string, entryPoint: EntryPoint, limit?: Limit): Row => [
    label,
    callsOf(entryPoint),
    ...[first, repeat].map((ms) => `${ms[entryPoint].toFixed(2)} (${times(ms[entryPoint] / ms.floor)})`),
    limit ?? '',
  ];
  const keepsUp = first.once <= first.peer && repeat.once <= repeat.peer;
  table(
    `Medians of ${rounds}, after ${warmUp}, with the caches off. A step's repeat is a finished step on a retry.`,
    ['One function under', 'Calls: first, repeat', 'First, ms', 'Repeat, ms', 'Limit'],
    [
      row('The floor', 'floor'),
      row('The peer', 'peer'),
      row('`once`', 'once', ['2, 1 calls; no slower than the peer', callsOf('once') === '2, 1' && keepsUp]),
      row('`step`', 'step', ['2, 1 calls', callsOf('step') === '2, 1']),
    ],
  );
}

export async function fanout({ few }: Run): Promise<void> {
  const count = few(1500);
  const floor = await fanOut('floor', count, 'slow');
  const row = (label: string, { ms, ran, unavailable }: FanOut, limit?: Limit): Row => [
    label,
    `${(ms / 1000).toFixed(1)} (${times(ms / floor.ms)})`,
    ran,
    unavailable,
    limit ?? '',
  ];
  const rows = [row('The floor', floor)];
  for (const way of ['once', 'step'] as const) {
    const slow = await fanOut(way, count, 'slow');
    rows.push(
      row(`\`${way}\``, slow, [
        'All run, 1.3×',
        slow.ran === count && slow.unavailable === 0 && slow.ms <= 1.3 * floor.ms,
      ]),
    );
  }
  const silent = await fanOut('once', count, 'silent');
  rows.push(
    row('`once`, with the table silent', silent, [
      'All get the 503, in 10 s',
      silent.unavailable === count && silent.ms <= 10_000,
    ]),
  );
  table(
    `${count} functions at once on one client, with ${SLOW_MS} ms added to each call and 30 s to the deadline.`,
    ['Under', 'Time, s', 'Ran', 'Got the 503', 'Limit'],
    rows,
  );
}

export async function results({ few }: Run): Promise<void> {
  const rounds = few(61);
  const rows: Row[] = [];
  for (const [label, bytes] of Object.entries({ '600 KB': 6e5, '6 MB': 6e6 })) {
    const { json, ours } = await resultCpuMs(bytes, rounds);
    rows.push([
      label,
      json.toFixed(1),
      `${ours.toFixed(1)} (${times(ours / json)})`,
      ['1.5×', ours <= 1.5 * json],
    ]);
  }
  table(
    `CPU in ms to encode and decode a step's result, a list of orders: medians of ${rounds}.`,
    ['Size', 'JSON alone', 'This package', 'Limit'],
    rows,
  );
}

export async function crashtest(): Promise<void> {
  const rows: Row[] = [];
  for (const engine of ['dynamodb-local', 'dynalite'] as const) {
    const { cold, warm } = await checkoutCrashTest(engine);
    const seconds = [cold, warm].map(({ ms }) => (ms / 1000).toFixed(1));
    rows.push([engine, warm.trials, ...seconds, ['5 s, warm', warm.ms < 5000]]);
  }
  table(
    '`crashTest` of a checkout with three steps and two fakes: on a new database, and then again.',
    ['Engine', 'Trials', 'New, s', 'Warm, s', 'Limit'],
    rows,
  );
}
