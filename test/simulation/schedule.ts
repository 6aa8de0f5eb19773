// One schedule: instances, callers, spells of faults with calm after each, and TTL, all drawn from one seed.
import { oncePkOf } from '../../lambda/idempotency/store/keys.ts';
import { seeded } from '../support/random.ts';
import { createCallers } from './callers.ts';
import { installClock } from './clock.ts';
import { endOf, expiryOf } from './history.ts';
import { createInstances } from './instances.ts';
import { memoryDynamoDB } from './memory-dynamodb.ts';
import { createOracle } from './oracle.ts';
import { pickRetries, planSteps } from './plan.ts';

const HOUR_MS = 3_600_000;
const DAY_SECONDS = 86_400;

/** The modes that one table's instances may have between them. */
const CLAIMING = [['wait'], ['wait'], ['wait', 'reject']];
const UNCLAIMING = [['race'], ['optimistic'], ['wait', 'race'], ['wait', 'reject', 'race', 'optimistic']];

// The first two would be one key if the org were not escaped.
const KEYS = [
  { org: 'a', key: 'b#k', pk: 'a#b#k' },
  { org: 'a#b', key: 'k', pk: 'a%23b#k' },
  { org: 'c', key: 'k', pk: 'c#k' },
];

function drawSettings(random, { subject, releases }) {
  const claims = random.chance(0.75);
  const entryPoint = claims && random.chance(0.3) ? 'once' : 'wrap';
  const appRate = claims && entryPoint === 'wrap' ? random.pick([0, 0, 0, 0.5, 1]) : 0;
  const ttlSeconds = random.pick([5, 20, DAY_SECONDS]);
  const spellMs = random.pick([2000, 15_000, 40_000]);
  // A key that lasts a day is visited again before it expires, as it does, and as its steps are swept.
  const laterSpells = [23 * HOUR_MS, 24 * HOUR_MS - 1500, 25 * HOUR_MS - 1500];
  return {
    ...{ claims, entryPoint, appRate, ttlSeconds, spellMs },
    spellStarts: [0, ...laterSpells.filter(() => ttlSeconds === DAY_SECONDS && random.chance(0.4))],
    modes: random.pick(claims ? CLAIMING : UNCLAIMING),
    retries: pickRetries(random),
    steps: claims && random.chance(0.7) ? planSteps(random) : [],
    // In an app, only a step can commit.
    commits: appRate === 0 && random.chance(0.5),
    changesPath: claims && random.chance(0.4),
    encrypts: subject.version === undefined && random.chance(0.3),
    charges: claims && random.chance(0.5),
    keys: KEYS.slice(0, random.between(1, 3)),
    timeoutMs: random.pick([1500, 3000, 10_000, 25_000]),
    sweeps: random.pick(['never', 'now and then', 'at once', 'at once']),
    faultRate: random.pick([0, 0.03, 0.15, 0.4]),
    stallRate: random.pick([0, 0.01, 0.05]),
    failureRate: random.pick([0.08, 0.08, 0.4]),
    giveUpRate: random.pick([0, 0.5]),
    otherBodyRate: random.pick([0.05, 0.15, 0.4]),
    atMostOnceRate: random.pick([0, 0, 0, 0.5, 1]),
    releaseRate: random.pick([0, 0, 0.5]),
    release: random.chance(0.5) ? releases.at(-1) : random.pick(releases),
  };
}

/**
 * Gives the invariants that were broken. `libraries` has the `subject` under test and the earlier `releases`.
 * `count` tallies what happened; `print`, if given, gets every step.
 */
export async function runSchedule(seed, libraries, count, print) {
  const random = seeded(seed);
  const clock = installClock(random);
  const violations = [];
  const trace = (describe) => print?.(`${clock.now.toFixed(0).padStart(8)} ms  ${describe()}`);
  const fail = (message) => {
    violations.push(message);
    trace(() => `BROKEN: ${message}`);
  };
  const settings = drawSettings(random, libraries);
  const { spellStarts, spellMs, faultRate, failureRate, entryPoint, commits, charges, steps } = settings;
  trace(() => JSON.stringify({ ...settings, release: settings.release.version }));

  /** The end of the latest spell of faults that has begun. */
  const calmAt = () => spellStarts.findLast((start) => start <= clock.now) + spellMs;
  const isFaulty = () => clock.now < calmAt();
  let outage = { until: 0 };
  function nextFault(faults) {
    if (!isFaulty() || faultRate === 0) return undefined;
    if (clock.now < outage.until) return outage.fault;
    if (random.chance(0.02))
      outage = { fault: random.pick(faults), until: clock.now + random.between(100, 15_000) };
    return random.chance(faultRate) ? random.pick(faults) : undefined;
  }

  const ttlMs = settings.ttlSeconds * 1000;
  const oracle = createOracle({ clock, fail, count, ttlMs, mixedModes: !settings.claims });
  const database = memoryDynamoDB(changed);
  const items = database.itemsOf('idempotency');
  const world = { clock, random, oracle, database, count, trace, fail, calmAt, isFaulty, nextFault };
  Object.assign(world, {
    failureRate,
    changesPath: settings.changesPath,
    runCount: 0,
    keysThatRan: new Set(),
  });
  const { pickInstance, interrupt } = createInstances(world, libraries.subject, settings);
  const call = createCallers(world, { ...settings, pickInstance });

  function callAfter(delayMs, { org, key, pk }) {
    const body = random.chance(settings.otherBodyRate) ? 'another body' : 'the body';
    const op = {
      org,
      key,
      pk: entryPoint === 'once' ? oncePkOf('job', key) : pk,
      commits,
      charges,
      steps,
      body,
    };
    clock.after(Math.max(0, delayMs), undefined, () => call(op));
  }

  function sweep(pk) {
    if (!items.has(pk) || expiryOf(items.get(pk)) > clock.now) return;
    if (items.get(pk).ownerToken) count('unfinished items that were swept');
    items.delete(pk);
    trace(() => `TTL sweeps ${pk.slice(0, 12)}`);
  }

  let callersAtExpiry = random.pick([0, 2, 4]);
  function changed(write) {
    const { table, pk, after, sender } = write;
    trace(() => `${sender.name} leaves ${pk.slice(0, 12)} ${describe(after)}`);
    oracle.changed(write);
    if (table !== 'idempotency' || !after) return;
    if (settings.sweeps === 'at once')
      clock.after(Math.max(0, expiryOf(after) - clock.now), undefined, () => sweep(pk));
    // Callers who come at any time would seldom start an attempt in an operation's last moments.
    if (pk === sender.op.pk && after.ownerToken && callersAtExpiry-- > 0)
      callAfter(endOf(after) - clock.now + random.between(-1500, 700), sender.op);
  }

  for (const start of spellStarts) {
    for (let callers = start === 0 ? random.between(3, 8) : random.between(1, 3); callers > 0; callers--)
      callAfter(
        start + random.between(0, random.pick([50, 3000, spellMs + 30_000])),
        random.pick(settings.keys),
      );
    for (let sweeps = settings.sweeps === 'now and then' ? 4 : 0; sweeps > 0; sweeps--) {
      clock.after(start + random.between(0, 60_000), undefined, () => {
        for (const pk of items.keys()) sweep(pk);
        database.forgetTokens();
      });
    }
  }

  await clock.run(interrupt);
  return violations;
}

function describe(item) {
  if (!item?.expiresAt) return item ? 'written' : 'deleted';
  const state = item.recordId
    ? 'finished'
    : item.paused
      ? 'paused'
      : item.unknownAtMs?.N === '0'
        ? 'sealed'
        : 'claimed';
  return `${state}, to end at ${endOf(item)} and be kept until ${expiryOf(item)}`;
}
