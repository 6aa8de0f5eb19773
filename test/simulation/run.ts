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

for (let seed = first; seed < first + schedules; seed++) {
  const violations = await runSchedule(seed, count, values.seed && console.log).catch((error) => [
    error.stack,
  ]);
  if (violations.length > 0) {
    console.log(
      `Seed ${seed} breaks an invariant: ${violations[0]}\nSee it with: npm run simulate -- --seed ${seed}`,
    );
    process.exit(1);
  }
}
for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(9)}  ${name}`);
console.log(`${schedules} schedules broke no invariant in ${process.uptime().toFixed(1)} s.`);
