// npm run bench: this package beside the bare SDK (the floor) and Powertools (the peer).
import { cpus } from 'node:os';
import { startDynamoDB } from '../local/index.ts';
import { cpuMicroseconds, heapGrowthBytes } from './in-process.ts';
import { type Each, mapEach, median, percentile } from './measure.ts';
import { bundleBytes, coldStartMs, peakMemory } from './processes.ts';
import { calls, largeResponse, latency, waiting, writeUnits } from './requests.ts';
import { ordersJson, SMALL, TABLE } from './workload.ts';

const MIB = 1024 * 1024;
const mib = (bytes: number): string => `${(bytes / MIB).toFixed(1)} MiB`;
const times = (ratio: number): string => `${ratio.toFixed(2)}x`;

function row(measure: string, cells: Partial<Each<string>>, limit?: [text: string, met: boolean]): void {
  if (limit && !limit[1]) process.exitCode = 1;
  const verdict = limit ? `${limit[0]}: ${limit[1] ? 'met' : 'MISSED'}` : '';
  const columns = [cells.floor, cells.peer, cells.ours].map((cell = '', index) =>
    cell.padEnd(index ? 28 : 18),
  );
  console.log(`${measure.padEnd(40)}${columns.join('')}${verdict}`.trimEnd());
}

function timing(measure: string, samples: Each<number[]>, most: number, beatsPeer: boolean): void {
  const medians = mapEach(samples, median);
  const cells = mapEach(samples, (values, name) => {
    const figures = `${medians[name].toFixed(3)} / ${percentile(values, 0.99).toFixed(2)}`;
    return name === 'floor' ? figures : `${figures} (${times(medians[name] / medians.floor)})`;
  });
  const met = medians.ours <= most * medians.floor && (!beatsPeer || medians.ours < medians.peer);
  row(`${measure}, ms: median / p99`, cells, [`${most}x${beatsPeer ? ', under the peer' : ''}`, met]);
}

const database = await startDynamoDB({ tableName: TABLE });
try {
  console.log(`Node ${process.version} on ${cpus().length} x ${cpus()[0]?.model}, against DynamoDB Local\n`);
  row('', { floor: 'floor', peer: 'peer', ours: 'this package' });

  // First, so that no garbage of the other measures is freed in between and hides growth.
  const growth = await heapGrowthBytes(20_000);
  const { first, replay } = await latency(4000, 6000);
  timing('first request', first, 1.2, true);
  timing('replay, cache off', replay, 1.2, true);
  timing('cold start', await coldStartMs(90), 1.1, false);
  row(
    'bundle, KiB',
    mapEach(bundleBytes, (bytes) => (bytes / 1024).toFixed(0)),
  );

  const counts = await calls();
  row('calls: first, replay, warm, no key', counts, ['2, 1, 0, 0', counts.ours === '2, 1, 0, 0']);
  row('write units, 500 bytes', mapEach(await writeUnits(SMALL.body), String));
  const units = await writeUnits(ordersJson(48 * 1024));
  const unitCells = mapEach(units, (value) => `${value} (${times(value / units.floor)})`);
  row('write units, 48 KB of JSON', unitCells, ['0.33x', units.ours <= 0.33 * units.floor]);

  const cpu = await cpuMicroseconds(120);
  const cpuCells = mapEach(cpu, (value) => `${value.toFixed(0)} (+${(value - cpu.floor).toFixed(0)})`);
  row('CPU for a first request, microseconds', cpuCells, ['under the peer', cpu.ours < cpu.peer]);
  row('heap growth over 20,000 keys', { ours: mib(growth) }, [
    '4 MiB of cache + 4 MB',
    growth <= 4 * MIB + 4e6,
  ]);

  let previous: { store: number; replay: number } | undefined;
  for (const [label, bytes] of [
    ['60 KB', 6e4],
    ['600 KB', 6e5],
    ['6 MB', 6e6],
  ] as const) {
    const current = await largeResponse(bytes, 31);
    for (const step of ['store', 'replay'] as const) {
      const ratio = previous && current[step] / previous[step];
      const ours = `${current[step].toFixed(1)}${ratio ? ` (${times(ratio)})` : ''}`;
      row(`${step} ${label} of JSON, ms`, { ours }, ratio ? ['15x the size before', ratio <= 15] : undefined);
    }
    previous = current;
  }

  const peak = peakMemory(5);
  row('peak memory, 500 bytes', { ours: mib(peak.small) });
  row('peak memory, storing 6 MB', { ours: mib(peak.store) });
  row('peak memory, replaying 6 MB', { ours: mib(peak.replay) });

  for (const handlerMs of [100, 1000, 5000]) {
    const { lagMs, longestMs, reads } = await waiting(handlerMs, 21);
    row(`waiting on ${handlerMs} ms: lag, median / most`, {
      ours: `${lagMs.toFixed(0)} / ${longestMs.toFixed(0)} ms, ${reads} reads`,
    });
  }
} finally {
  await database.stop();
}
