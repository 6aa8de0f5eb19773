// The Lambda instances that share one table, and how they crash and freeze.
import { drawKeyNames, encryptionOptions, hasBothKeys } from './encryption.ts';
import { ENTRY_POINTS } from './entry-points.ts';
import { SKEW_MS } from './history.ts';
import { connect, senders } from './network.ts';

/** How long after the faults stop an earlier release, or an instance that lacks a key, still gets requests. */
const DEPLOY_MS = 30_000;

/** `subject` is under test. The schedule's `release` takes `releaseRate` of the instances. */
export function createInstances(world, subject, settings) {
  const { clock, random, count, trace, isFaulty } = world;
  const { entryPoint, modes, ttlSeconds, timeoutMs, atMostOnceRate, release, releaseRate, stallRate } =
    settings;
  const { encrypts, appRate } = settings;
  let instanceCount = 0;
  const isDeployOver = () => clock.now > world.calmAt() + DEPLOY_MS;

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
    const keyNames = encrypts && !isRelease ? drawKeyNames(random, isDeployOver()) : [];
    // Only this code has the middleware for apps.
    const isApp = version === undefined && random.chance(appRate);
    const leaseSeconds = isApp && random.chance(0.5) ? Math.max(5, Math.ceil(timeoutMs / 1000)) : undefined;
    const kind = isApp ? `app on ${leaseSeconds ? 'a server' : 'Lambda'}` : entryPoint;
    const traits = [
      kind,
      concurrency,
      atMostOnce && 'atMostOnce',
      version,
      keyNames.join(' '),
      `${skewMs} ms off`,
    ];
    const instance = {
      name: `instance ${++instanceCount} (${traits.filter(Boolean).join(', ')})`,
      ...{ library, isRelease, isV02, concurrency, racing, atMostOnce, retries, skewMs },
      ...{ keyNames, isApp, leaseSeconds, timeoutMs },
      ...{ frozenUntil: 0, stalls: 0, busy: 0, pending: new Set() },
    };
    count(`instances: ${concurrency}`);
    if (isRelease) count(`instances: ${version}`);
    if (isApp) count(`instances: ${kind}`);
    instance.handler = ENTRY_POINTS[isApp ? 'app' : entryPoint](world, instance, {
      tableName: 'idempotency',
      client: connect(world, instance),
      waitMs: random.pick([300, 10_000]),
      cacheBytes: random.pick([0, 100_000]),
      ...{ concurrency, atMostOnce, ttlSeconds, onOutcome },
      ...encryptionOptions(world, instance),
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
    /** Some instances refuse what others have written, so a final answer needs the deploy to end. */
    pickInstance() {
      const instance = random.pick(instances);
      const isOld = instance.isRelease || (encrypts && !hasBothKeys(instance));
      return isOld && isDeployOver() ? replace(instance, false) : instance;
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
