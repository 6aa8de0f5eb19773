// npm run simulate -- [--schedules 100000] [--from 1], or -- --seed N to see every step of one schedule.
import { parseArgs } from 'node:util';
import { runSchedule } from './schedule.ts';

const { values } = parseArgs({
  options: {
    schedules: { type: 'string', default: '100000' },
    from: { type: 'string', default: '1' },
    seed: { type: 'string' },
  },
});
const first = Number(values.seed ?? values.from);
const schedules = values.seed ? 1 : Number(values.schedules);
if (!Number.isInteger(first) || !(schedules >= 1)) throw new Error('The options take whole numbers.');

const counts = {};
const count = (name) => {
  counts[name] = (counts[name] ?? 0) + 1;
};
console.warn = console.error = values.seed ? console.log : () => {};

let seed = first;
function report(violation) {
  console.log(
    `Seed ${seed} breaks an invariant: ${violation}\nSee it with: npm run simulate -- --seed ${seed}`,
  );
  process.exit(1);
}
// An unhandled rejection ends up here too.
process.on('uncaughtException', (error) => report(error.stack));

for (; seed < first + schedules; seed++) {
  const [violation] = await runSchedule(seed, count, values.seed && console.log);
  if (violation) report(violation);
}
for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(9)}  ${name}`);
console.log(`${schedules} schedules broke no invariant in ${process.uptime().toFixed(1)} s.`);
