// The Lambda instances that share one table, and how they crash and freeze.
import { ENTRY_POINTS } from './entry-points.ts';
import { SKEW_MS } from './history.ts';
import { connect, senders } from './network.ts';

/** How long after the faults stop an earlier release still gets requests. */
const DEPLOY_MS = 30_000;

/** `subject` is under test. The schedule's `release` takes `releaseRate` of the instances. */
export function createInstances(world, subject, settings) {
  const { clock, random, count, trace, isFaulty } = world;
  const { entryPoint, modes, ttlSeconds, timeoutMs, atMostOnceRate, release, releaseRate, stallRate } =
    settings;
  let instanceCount = 0;

  function onOutcome(outcome) {
    const { kind, code, tookOver } = outcome;
    const request = senders.getStore();
    count(code ?? (tookOver ? 'takeovers' : kind));
    Object.assign(request, { refusal: code, tookOver, outcome });
  }

  function newInstance(isRelease = random.chance(releaseRate)) {
    const { library, version } = isRelease ? release : subject;
    const isV02 = version === '0.2.0';
    const concurrency = random.pick(modes);
    const racing = concurrency === 'race' || concurrency === 'optimistic';
    const atMostOnce = !racing && random.chance(atMostOnceRate);
    const skewMs = random.between(-SKEW_MS / 2, SKEW_MS / 2);
    const retries = entryPoint === 'once' && !isV02 ? settings.retries : 'absent';
    const traits = [entryPoint, concurrency, atMostOnce && 'atMostOnce', version, `${skewMs} ms off`];
    const instance = {
      name: `instance ${++instanceCount} (${traits.filter(Boolean).join(', ')})`,
      ...{ library, isRelease, isV02, concurrency, racing, atMostOnce, retries, skewMs },
      ...{ frozenUntil: 0, stalls: 0, busy: 0, pending: new Set() },
    };
    count(`instances: ${concurrency}`);
    if (isRelease) count(`instances: ${version}`);
    instance.handler = ENTRY_POINTS[entryPoint](world, instance, {
      tableName: 'idempotency',
      client: connect(world, instance),
      waitMs: random.pick([300, 10_000]),
      cacheBytes: random.pick([0, 100_000]),
      ...{ concurrency, atMostOnce, ttlSeconds, onOutcome },
    });
    return instance;
  }
  const instances = Array.from({ length: random.between(2, 4) }, () => newInstance());

  function replace(instance, isRelease) {
    const successor = newInstance(isRelease);
    const index = instances.indexOf(instance);
    if (index >= 0) instances[index] = successor;
    return successor;
  }

  return {
    /** Release 0.2 refuses some of this code's records, so a final answer needs the deploy to end. */
    pickInstance() {
      const instance = random.pick(instances);
      return instance.isRelease && clock.now > world.calmAt() + DEPLOY_MS
        ? replace(instance, false)
        : instance;
    },

    interrupt(instance) {
      if (!isFaulty() || !random.chance(stallRate)) return;
      if (random.chance(0.5)) {
        instance.dead = true;
        replace(instance);
      } else {
        instance.frozenUntil = clock.now + random.between(50, timeoutMs + 8000);
        instance.stalls++;
      }
      count(instance.dead ? 'crashes' : 'freezes');
      trace(() => `${instance.name} ${instance.dead ? 'crashes' : `freezes until ${instance.frozenUntil}`}`);
    },
  };
}
