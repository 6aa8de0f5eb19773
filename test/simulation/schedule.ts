// One schedule: instances, callers, a spell of faults and then calm, all drawn from one seed.
import { oncePkOf } from '../../lambda/idempotency/store/keys.ts';
import { seeded } from '../support/random.ts';
import { EPOCH_MS, installClock } from './clock.ts';
import { DOORS } from './doors.ts';
import { planSteps } from './handler.ts';
import { memoryDynamoDB } from './memory-dynamodb.ts';
import { connect } from './network.ts';
import { createOracle, SKEW_MS } from './oracle.ts';

const GATEWAY_LIMIT_MS = 30_000;
/** Once faults stop: the longest late call, freeze, handler and lease, one after another, with room to spare. */
const SETTLE_MS = 180_000;

/** The modes that one table's instances may have between them. */
const CLAIMING = [['wait'], ['wait'], ['wait', 'reject']];
const UNCLAIMING = [['race'], ['optimistic'], ['wait', 'race'], ['wait', 'reject', 'race', 'optimistic']];

/** Gives the invariants that were broken. `count` tallies what happened; `print`, if given, gets every step. */
export async function runSchedule(seed, count, print) {
  const random = seeded(seed);
  const clock = installClock(random);
  const violations = [];
  const trace = (describe) => print?.(`${clock.now.toFixed(0).padStart(7)} ms  ${describe()}`);
  const fail = (message) => {
    violations.push(message);
    trace(() => `BROKEN: ${message}`);
  };

  const calmAt = random.pick([2000, 15_000, 40_000]);
  const faultRate = random.pick([0.03, 0.15, 0.4]);
  const stallRate = random.pick([0, 0.01, 0.05]);
  const ttlSeconds = random.pick([5, 20, 86_400]);
  const timeoutMs = random.pick([1500, 3000, 10_000, 25_000]);
  const claims = random.chance(0.65);
  const modes = random.pick(claims ? CLAIMING : UNCLAIMING);
  const door = claims && random.chance(0.3) ? 'once' : 'wrap';
  const atMostOnceRate = random.pick([0, 0, 0.5, 1]);
  const steps = claims && random.chance(0.5) ? planSteps(random) : [];
  const oracle = createOracle({ clock, fail, ttlMs: ttlSeconds * 1000, mixedModes: !claims });
  const database = memoryDynamoDB(oracle.changed);
  const isFaulty = () => clock.now < calmAt;
  let outage = { until: 0 };
  const nextFault = (faults) => {
    if (!isFaulty()) return undefined;
    if (clock.now < outage.until) return outage.fault;
    if (random.chance(0.02))
      outage = { fault: random.pick(faults), until: clock.now + random.between(100, 15_000) };
    return random.chance(faultRate) ? random.pick(faults) : undefined;
  };
  const world = { clock, random, oracle, database, count, trace, isFaulty, nextFault, runCount: 0 };

  let instanceCount = 0;
  function newInstance() {
    const concurrency = random.pick(modes);
    const skewMs = random.between(-SKEW_MS / 2, SKEW_MS / 2);
    const racing = concurrency === 'race' || concurrency === 'optimistic';
    const atMostOnce = !racing && random.chance(atMostOnceRate);
    const name = `instance ${++instanceCount} (${door}, ${concurrency}${atMostOnce ? ', atMostOnce' : ''})`;
    const instance = { name, concurrency, racing, atMostOnce, skewMs };
    count(`instances: ${concurrency}`);
    Object.assign(instance, { frozenUntil: 0, stalls: 0, busy: 0, pending: new Set() });
    const options = {
      tableName: 'idempotency',
      client: connect(world, instance),
      concurrency,
      atMostOnce,
      ttlSeconds,
      waitMs: random.pick([300, 10_000]),
      cacheBytes: random.pick([0, 100_000]),
      onOutcome: ({ kind, code, tookOver }) => count(code ?? (tookOver ? 'takeovers' : kind)),
    };
    instance.handler = DOORS[door](world, options);
    return instance;
  }
  const instances = Array.from({ length: random.between(2, 4) }, newInstance);

  function interrupt(instance) {
    if (!isFaulty() || !random.chance(stallRate)) return;
    if (random.chance(0.5)) {
      instance.dead = true;
      instances[instances.indexOf(instance)] = newInstance();
    } else {
      instance.frozenUntil = clock.now + random.between(50, timeoutMs + 8000);
      instance.stalls++;
    }
    count(instance.dead ? 'crashes' : 'freezes');
    trace(() => `${instance.name} ${instance.dead ? 'crashes' : `freezes until ${instance.frozenUntil}`}`);
  }

  async function invoke(instance, op) {
    const request = {
      op,
      instance,
      door,
      atMostOnce: instance.atMostOnce,
      timeoutMs,
      startedAt: clock.now,
      deadline: clock.now + timeoutMs,
    };
    const stallsBefore = instance.stalls;
    const context = { getRemainingTimeInMillis: () => request.deadline - clock.now };
    oracle.requested(request);
    instance.busy++;
    const response = await instance.handler(request, context).catch((error) => {
      request.timedOut = error.cause?.package === '@middy/core';
      if (!request.run) fail(`the middleware threw: ${error.stack}`);
    });
    if (--instance.busy === 0 && instance.pending.size > 0) fail('a timer or a call outlived its request');
    if (instance.stalls === stallsBefore && !request.run && clock.now > request.deadline)
      fail('a refusal or replay came after the deadline');
    trace(() => `${instance.name} answers ${op.pk} with ${response?.statusCode ?? 'an error'}`);
    oracle.answered(request, response);
    return response?.statusCode ?? 500;
  }

  /** The caller retries network errors, 429 and 5xx, and nothing else. */
  function call(op) {
    if (clock.now > calmAt + SETTLE_MS)
      return fail(`${op.pk} has no final answer long after the faults stopped`);
    const instance = random.pick(instances);
    const retry = () => clock.after(random.between(100, 3000), undefined, () => call(op));
    const gaveUp = clock.after(
      isFaulty() ? random.between(500, GATEWAY_LIMIT_MS) : GATEWAY_LIMIT_MS,
      undefined,
      () => {
        gaveUp.cancelled = true;
        retry();
      },
    );
    clock.after(1, instance, async () => {
      const status = await invoke(instance, op);
      if (gaveUp.cancelled || (isFaulty() && random.chance(0.1))) return;
      gaveUp.cancelled = true;
      if (status === 429 || status >= 500) retry();
    });
  }

  const commits = random.chance(0.5);
  // The first two would be one key if the org were not escaped.
  const keys = [
    ['a', 'b#k', 'a#b#k'],
    ['a#b', 'k', 'a%23b#k'],
    ['c', 'k', 'c#k'],
  ].slice(0, random.between(1, 3));
  for (let callers = random.between(3, 8); callers > 0; callers--) {
    const [org, key, pk] = random.pick(keys);
    const body = random.chance(0.15) ? 'another body' : 'the body';
    const op = { org, key, pk: door === 'once' ? oncePkOf('job', key) : pk, commits, steps, body };
    clock.after(random.between(0, random.pick([50, 3000, calmAt + 30_000])), undefined, () => call(op));
  }
  for (let sweeps = random.pick([0, 0, 4]); sweeps > 0; sweeps--) {
    clock.after(random.between(0, 60_000), undefined, () => {
      const items = database.itemsOf('idempotency');
      for (const [pk, item] of items) if (item.expiresAt.N * 1000 < EPOCH_MS + clock.now) items.delete(pk);
      database.forgetTokens();
    });
  }

  await clock.run(interrupt);
  return violations;
}
