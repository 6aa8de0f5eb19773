// Prints how long requests take on the simulated clock when one kind of call never gets an answer.
import { commit, wrap } from '../../lambda/wrap.ts';
import { event } from '../support/events.ts';
import { noise, seeded } from '../support/random.ts';
import { installClock } from './clock.ts';
import { memoryDynamoDB } from './memory-dynamodb.ts';

console.warn = console.error = () => {};

const ok = async () => ({ statusCode: 201 });
const CASES = {
  claim: { hangs: () => true, handler: ok },
  record: { hangs: ({ Item }) => Item.recordId, handler: ok },
  pieces: {
    hangs: ({ Item }) => !Item.ownerToken,
    handler: async () => ({ statusCode: 201, body: noise(3_000_000) }),
  },
  release: { hangs: ({ Key }) => Key, handler: async () => ({ statusCode: 500 }) },
  commit: { hangs: ({ Item }) => !Item, handler: (_, context) => commit(context, [], { statusCode: 201 }) },
  wait: { hangs: () => false, handler: () => new Promise(() => {}), duplicate: true },
};

async function measure({ hangs, handler, duplicate }, timeoutMs) {
  const clock = installClock(seeded(1));
  const database = memoryDynamoDB();
  const send = async (command) => (hangs(command.input) ? new Promise(() => {}) : database.apply(command));
  const wrapped = wrap(handler, { client: { send }, tableName: 'idempotency' });
  const instance = { frozenUntil: 0, pending: new Set() };
  const request = () => wrapped(event('key'), { getRemainingTimeInMillis: () => timeoutMs - clock.now });
  let result;
  if (duplicate) clock.after(0, instance, request);
  clock.after(0, instance, async () => {
    const { statusCode } = await request();
    result = [statusCode, Math.round(clock.now)];
  });
  await clock.run(() => {});
  return result;
}

const results = {};
for (const [name, scenario] of Object.entries(CASES)) {
  for (const timeoutMs of [30_000, 3000, 240])
    results[`${name} ${timeoutMs}`] = await measure(scenario, timeoutMs);
}
console.log(JSON.stringify(results));
