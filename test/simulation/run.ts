// npm run simulate -- [--schedules 100000] [--from 1], or -- --seed N to see every step of one schedule.
// --keep-going lists every kind of violation with its first seed, and does not stop at the first.
// --last-release, or --release 0.2.0, holds a release to this code's rules, to show that the oracle finds its faults.
import { parseArgs } from 'node:util';
import * as thisCode from '../../lambda/wrap.ts';
import { loadRelease, RELEASES } from '../support/releases.ts';
import { runSchedule } from './schedule.ts';

const { values } = parseArgs({
  options: {
    schedules: { type: 'string', default: '100000' },
    from: { type: 'string', default: '1' },
    seed: { type: 'string' },
    'keep-going': { type: 'boolean' },
    'last-release': { type: 'boolean' },
    release: { type: 'string' },
  },
});
const first = Number(values.seed ?? values.from);
const schedules = values.seed ? 1 : Number(values.schedules);
if (!Number.isInteger(first) || !(schedules >= 1)) throw new Error('The options take whole numbers.');

const load = async (version) => ({ version, library: await loadRelease(version) });
const subjectVersion = values['last-release'] ? RELEASES.at(-1) : values.release;
const libraries = {
  subject: subjectVersion ? await load(subjectVersion) : { library: thisCode },
  // The first release has no steps and no `once`.
  releases: await Promise.all(RELEASES.slice(1).map(load)),
};

const counts = {};
const count = (name) => {
  counts[name] = (counts[name] ?? 0) + 1;
};
console.warn = console.error = values.seed ? console.log : () => {};

let seed = first;
/** The first violation of each kind. Two are of one kind if only their numbers differ. */
const broken = new Map();
function note(violation) {
  const kind = violation.replace(/\d+/g, 'N');
  if (!broken.has(kind)) broken.set(kind, { violation, seeds: new Set() });
  broken.get(kind).seeds.add(seed);
}

function report() {
  for (const { violation, seeds } of broken.values()) {
    const [firstSeed, ...others] = seeds;
    console.log(`Seed ${firstSeed} breaks an invariant: ${violation}`);
    if (others.length > 0)
      console.log(`  So do ${others.length} more, such as ${others.slice(0, 5).join(', ')}.`);
  }
  console.log(
    `See one with: npm run simulate -- ${subjectVersion ? `--release ${subjectVersion} ` : ''}--seed N`,
  );
  process.exit(1);
}
// An unhandled rejection ends up here too.
process.on('uncaughtException', (error) => {
  note(error.stack);
  report();
});

for (; seed < first + schedules && (broken.size === 0 || values['keep-going']); seed++)
  (await runSchedule(seed, libraries, count, values.seed && console.log)).forEach(note);
if (broken.size > 0) report();
for (const name of Object.keys(counts).sort()) console.log(`${String(counts[name]).padStart(9)}  ${name}`);
console.log(`${schedules} schedules broke no invariant in ${process.uptime().toFixed(1)} s.`);
