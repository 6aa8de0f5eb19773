// The benchmark's tables about requests, with their limits and numbers of samples, and the order of all tables.

import { apps } from './apps/section.ts';
import { encryption } from './encryption.ts';
import { fingerprintGrowth, type Growth } from './fingerprints.ts';
import { printGrowth } from './growth.ts';
import { crashtest, fanout, functions, results } from './helper-sections.ts';
import { cpuMicroseconds } from './in-process.ts';
import { list } from './list.ts';
import { mapEach, median, percentile } from './measure.ts';
import {
  bundleBytes,
  coldStartMs,
  deployedStartMs,
  earlyLatency,
  firstRequestCpuMs,
  peakMemory,
} from './processes.ts';
import { aim, type Limit, mib, type Row, type Run, table, times } from './report.ts';
import { calls, latency, waiting, writeUnits } from './requests.ts';
import { DELAY_MS, roundTrips, type Way } from './round-trips.ts';
import { streams } from './streams.ts';
import { type Each, SUBJECTS } from './subjects/index.ts';
import { ordersJson, SMALL } from './workload.ts';

export const HEAP_KEYS = 20_000;

const SIDE_BY_SIDE = ['Measure', 'Floor', 'Peer', 'This package', 'Limit'];
const beside = (measure: string, { floor, peer, ours }: Each<string | number>, limit?: Limit): Row => [
  measure,
  floor,
  peer,
  ours,
  limit ?? '',
];

function timing(measure: string, samples: Each<number[]>, most: number, beatsPeer: boolean): Row {
  const medians = mapEach(samples, median);
  const cells = mapEach(samples, (values, name) => {
    const digits = medians.floor < 20 ? 2 : 0;
    const figures = `${medians[name].toFixed(digits)} / ${percentile(values, 0.99).toFixed(digits && 1)}`;
    return name === 'floor' ? figures : `${figures} (${times(medians[name] / medians.floor)})`;
  });
  const met = medians.ours <= most * medians.floor && (!beatsPeer || medians.ours < medians.peer);
  return beside(measure, cells, [`${most}×${beatsPeer ? ', and under the peer' : ''}`, met]);
}

async function trips({ few }: Run): Promise<void> {
  const [warmUp, rounds] = [few(1000), few(200)];
  const { calls, ms } = await roundTrips(warmUp, rounds);
  const row = (label: string, way: Way, limit?: Limit): Row => [
    label,
    calls[way],
    ms[way].toFixed(1),
    times(ms[way] / ms.unprotected),
    limit ?? '',
  ];
  table(
    `A handler that writes one item, with ${DELAY_MS} ms added to each call: medians of ${rounds} first requests.`,
    ['Protection', 'Calls', 'Time, ms', 'Against none', 'Limit'],
    [
      row('None', 'unprotected'),
      row('The bare SDK: the item and a record in one transaction', 'transaction'),
      row("`'optimistic'` with `commit`", 'optimistic', [
        '1 call, 1.4×',
        calls.optimistic === 1 && ms.optimistic <= 1.4 * ms.unprotected,
      ]),
      row('`wrap` with `commit`', 'commit', ['No slower than the peer', ms.commit <= ms.peer]),
      row('`wrap`', 'wrap', ['No slower than the peer', ms.wrap <= ms.peer]),
      row('The peer', 'peer'),
    ],
  );
}

async function requests({ few }: Run): Promise<void> {
  const [warmUp, rounds, instances, life] = [few(4000), few(2000), few(2), few(1000)];
  // This comes first to warm DynamoDB Local up too. A slow database would shrink the ratios.
  const warm = await latency(SUBJECTS, warmUp, rounds);
  const early = await earlyLatency(instances, life);
  const row = (measure: string, samples: Each<number[]>, beatsPeer: boolean): Row => [
    ...timing(measure, samples, 1.2, beatsPeer),
    aim('1.12×', median(samples.ours) <= 1.12 * median(samples.floor)),
  ];
  table(
    `Median / p99 in ms, with the caches off. Early: the first ${life} requests of ${instances} new processes ` +
      `each. Warm: ${rounds} requests, after ${warmUp}.`,
    [...SIDE_BY_SIDE, 'Aim'],
    [
      row('First request, early', early.first, false),
      row('First request, warm', warm.first, true),
      row('Replay, early', early.replay, false),
      row('Replay, warm', warm.replay, true),
    ],
  );
}

async function costs({ few, heapGrowth }: Run): Promise<void> {
  const starts = few(200);
  const cold = await coldStartMs(starts);
  const counts = await calls(SUBJECTS, { cache: true });
  const units = await writeUnits(SUBJECTS, ordersJson(48 * 1024));
  const cpu = await cpuMicroseconds(SUBJECTS, { cache: true }, few(6000), few(60));
  const share = (cpu.ours - cpu.floor) / (cpu.peer - cpu.floor);
  table(
    `A cold start loads the bundle and serves one request, in ${starts} new processes each. CPU and heap are ` +
      'taken through the real SDK, with a transport that answers at once.',
    [...SIDE_BY_SIDE, 'Aim'],
    [
      timing('Cold start, median / p99, ms', cold, 1.1, false),
      beside(
        'Minified bundle, KiB',
        mapEach(bundleBytes, (bytes) => Math.round(bytes / 1024)),
      ),
      beside('Calls: first, replay, cached replay, no key', counts, [
        '2, 1, 0, 0',
        counts.ours === '2, 1, 0, 0',
      ]),
      beside('Write units for 500 bytes', await writeUnits(SUBJECTS, SMALL.body)),
      beside(
        'Write units for 48 KB of JSON',
        mapEach(units, (value, name) =>
          name === 'floor' ? value : `${value} (${times(value / units.floor)})`,
        ),
        ['0.33×', units.ours <= 0.33 * units.floor],
      ),
      beside('CPU for a first request, µs', mapEach(cpu, Math.round), [
        'Under the peer',
        cpu.ours < cpu.peer,
      ]),
      [
        ...beside('The same, added to the floor', {
          floor: '',
          peer: Math.round(cpu.peer - cpu.floor),
          ours: `${Math.round(cpu.ours - cpu.floor)} (${times(share)})`,
        }),
        aim('0.75× the peer', share <= 0.75),
      ],
      beside(
        `Heap growth over ${HEAP_KEYS.toLocaleString('en')} keys`,
        { floor: '', peer: '', ours: mib(heapGrowth) },
        ['`cacheBytes` + 4 MB', heapGrowth <= 4 * 2 ** 20 + 4e6],
      ),
    ],
  );
}

async function instance({ few }: Run): Promise<void> {
  const starts = few(50);
  const ms = mapEach(await firstRequestCpuMs(starts), median);
  const cells = mapEach(ms, (value) => `${value.toFixed(1)} (${times(value / ms.peer)})`);
  table(
    `With Lambda's environment and default clients: medians of ${starts} new processes each.`,
    SIDE_BY_SIDE,
    [beside("CPU for an instance's first request, ms", cells, ['1.1× the peer', ms.ours <= 1.1 * ms.peer])],
  );
}

async function startup({ few }: Run): Promise<void> {
  const starts = few(40);
  const samples = await deployedStartMs(starts);
  const ms = mapEach(samples, (list) => median(list.map((sample) => sample.ms)));
  const cpu = mapEach(samples, (list) => median(list.map((sample) => sample.cpuMs)));
  const cellsOf = (name: keyof typeof samples): string[] =>
    [ms, cpu].map((each) => `${each[name].toFixed(0)} (${times(each[name] / each.peerByDefault)})`);
  table(
    `Start-up and the first request, with Lambda's environment and default clients: medians of ${starts} new ` +
      "processes each, without Node's own start-up. The SDK in node_modules stands in for the runtime's. The limit is " +
      'on CPU, since the time includes the waits for the database.',
    ['Bundle', 'Time, ms', 'CPU, ms', 'Limit'],
    [
      ["The peer, with `NodejsFunction`'s defaults", ...cellsOf('peerByDefault')],
      ["The peer, with the README's bundling", ...cellsOf('peer')],
      [
        "This package, with the README's bundling",
        ...cellsOf('ours'),
        ['0.75×', cpu.ours <= 0.75 * cpu.peerByDefault],
      ],
    ],
  );
}

async function large({ few }: Run): Promise<void> {
  const [rounds, processes] = [few(21), few(5)];
  await printGrowth(SUBJECTS.ours, rounds);
  const peak = mapEach(peakMemory(processes), mib);
  table(
    `A process's peak memory, with 6 MB that do not compress: medians of ${processes}.`,
    ['500 bytes', 'Storing 6 MB', 'Replaying 6 MB'],
    [[peak.small, peak.store, peak.replay]],
  );
}

async function duplicates({ few }: Run): Promise<void> {
  const rounds = few(21);
  const rows: Row[] = [];
  for (const [label, handlerMs] of Object.entries({ '100 ms': 100, '1 s': 1000, '5 s': 5000 })) {
    const { lagMs, longestMs, reads } = await waiting(handlerMs, rounds);
    rows.push([label, `${lagMs.toFixed(0)} ms, ${longestMs.toFixed(0)} ms`, reads]);
  }
  const header = ['The handler takes about', 'The duplicate answers later by: median, most', 'Reads'];
  table(`${rounds} waiting duplicates each.`, header, rows);
}

async function fingerprints({ few }: Run): Promise<void> {
  const rounds = few(3);
  const cell = ([from, to]: Growth): string => `${from.toFixed(1)} to ${to.toFixed(1)} (${times(to / from)})`;
  const rows = (await fingerprintGrowth(rounds)).map(({ name, ms, mib }): Row => {
    // About 1 MiB fits in pages that the process has already, which hides much of a small request.
    const met = ms[1] <= 15 * ms[0] && mib[1] <= 15 * (mib[0] + 1);
    return [name, cell(ms), cell(mib), ['15×', met]];
  });
  table(
    `From a body of 600 KB to one of 6 MB: medians of ${rounds} new processes at each size.`,
    ['Request', 'CPU, ms', 'Added peak memory, MiB', 'Limit'],
    rows,
  );
}

/** In the order in which they are printed. */
export const SECTIONS: Record<string, (run: Run) => Promise<void>> = {
  trips,
  requests,
  costs,
  instance,
  startup,
  functions,
  fanout,
  results,
  crashtest,
  large,
  streams,
  encryption,
  apps,
  duplicates,
  fingerprints,
  list,
};
