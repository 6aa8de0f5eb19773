// npm run crash -- [--keys 500] [--kills 50] [--optimistic]: workers are killed while callers create agents.
import { crash, readFlags } from './pool.ts';
import { placesAround } from './victim.ts';

const flags = readFlags({ optimistic: { type: 'boolean' } });
const { totals, answers, items } = await crash(
  {
    worker: new URL(flags.optimistic ? './optimistic-worker.ts' : './worker.ts', import.meta.url),
    places: flags.optimistic ? placesAround('commit') : [],
    path: '/api/v1/agents',
    bodyOf: (key) => ({ handle: key, name: 'Crash', instructions: 'Exist once.' }),
    table: 'agents',
  },
  flags,
);

// A stray is an agent that some caller of its key was not given.
const strays = items.filter(({ handle, id }) => answers.get(handle).some((agent) => agent.id !== id)).length;
console.log(JSON.stringify({ ...totals, agents: items.length, strays }));
process.exit(items.length === totals.keys && strays === 0 ? 0 : 1);
