// npm run bench -- [--quick] [section ...]: this package beside the bare SDK (the floor) and Powertools (the peer).
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { startDynamoDB } from '../local/index.ts';
import { heapGrowthBytes } from './in-process.ts';
import { timeMs } from './measure.ts';
import { HEAP_KEYS, SECTIONS } from './sections.ts';
import { TABLE } from './workload.ts';

const { values, positionals } = parseArgs({
  options: { quick: { type: 'boolean' } },
  allowPositionals: true,
});
const unknown = positionals.find((name) => !Object.hasOwn(SECTIONS, name));
if (unknown !== undefined) {
  console.error(`There is no section "${unknown}". The sections are ${Object.keys(SECTIONS).join(', ')}.`);
  process.exit(2);
}
const isChosen = (name: string): boolean => positionals.length === 0 || positionals.includes(name);
const few = (samples: number): number => (values.quick ? Math.ceil(samples / 20) : samples);

const database = await startDynamoDB({ tableName: TABLE, engine: 'dynamodb-local' });
try {
  console.log(`Node ${process.version} on ${cpus().length} × ${cpus()[0]?.model}, against DynamoDB Local.\n`);
  if (values.quick) console.log('A quick run shows that the benchmark works. Its figures are noise.\n');
  // First, so that no garbage of the other measures is freed in between and hides growth.
  const heapGrowth = isChosen('costs') ? await heapGrowthBytes(few(HEAP_KEYS)) : Number.NaN;
  for (const [name, print] of Object.entries(SECTIONS)) {
    if (!isChosen(name)) continue;
    console.log(`## ${name}\n`);
    const ms = await timeMs(() => print({ few, heapGrowth }));
    console.log(`That took ${Math.round(ms / 1000)} s.\n`);
  }
  const took = `${Math.round(process.uptime())} s`;
  console.log(process.exitCode ? `A limit was MISSED (${took}).` : `Every limit was met (${took}).`);
} finally {
  await database.stop();
}
