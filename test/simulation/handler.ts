// The operation that the simulated callers ask for. While faults last, it misbehaves too. A step is the same
// operation under a key of its own, so the oracle holds it to the same rules.
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { noise } from '../support/random.ts';
import { GONE } from './operations.ts';
import { pathThrough, SHOULD_RETRY } from './plan.ts';

const LARGE = noise(540_000);
const MEDIUM = 'compress me '.repeat(200);
const isFailedCondition = ({ Code }) => Code === 'ConditionalCheckFailed';
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export async function handle(world, request, context) {
  const { random, oracle } = world;
  const { op, instance, entryPoint } = request;
  const { commit, downstreamKey, IdempotencyError } = instance.library;
  const sometimes = (probability) => world.isFaulty() && random.chance(probability);
  const id = ++world.runCount;
  const filler = random.chance(0.005) ? LARGE : random.pick(['', '', MEDIUM]);
  const run = { id, request, body: `${id} ${op.pk} ${filler}`, startedAt: world.clock.now };
  if (entryPoint !== 'wrap' && !instance.isV02 && random.chance(0.15))
    run.rich = { ids: new Set([id]), total: BigInt(id) };
  // Only a retry can meet an earlier attempt's write, or newer code.
  const mayStray = world.changesPath && entryPoint !== 'step' && world.keysThatRan.has(op.pk);
  const { path, groups } =
    mayStray && random.chance(0.4)
      ? pathThrough(random, op.steps)
      : { path: 'takes every step', groups: op.steps };
  world.keysThatRan.add(op.pk);
  run.path = path;
  request.run = run;
  world.trace(() => `${request.name} starts run ${id}${request.atMostOnce ? ', atMostOnce' : ''}`);
  oracle.runStarted(run);
  if (filler === LARGE) world.count('large responses');

  const answer = (statusCode) => ({ statusCode, headers: { 'X-Run': id }, body: run.body, rich: run.rich });
  const write = (more) => [{ Put: { TableName: 'effects', Item: { pk: String(id) }, ...more } }];
  async function charge() {
    if (sometimes(world.failureRate / 4))
      throw new Error('the handler failed before its call to the service');
    const key = downstreamKey(context, 'charge');
    run.calledDownstreamKey = true;
    await pause(random.between(1, 50));
    oracle.serviceCalled(run, key);
    if (!sometimes(world.failureRate * 2)) return;
    world.count('calls to the service that took effect and then failed');
    throw new Error('the service timed out');
  }

  async function work() {
    const chargesFirst = op.charges && random.chance(0.5);
    if (chargesFirst) await charge();
    for (const group of groups) {
      if (sometimes(world.failureRate / 4)) throw new Error('the handler failed before a step');
      const all = Promise.all(group.map((plan) => runStep(world, run, plan, context)));
      const caught = all.catch(() => {});
      // It may wait for them, swallow their errors, or not wait at all.
      await random.pick([all, all, all, all, caught, undefined]);
      if (sometimes(0.1)) await pause(random.between(1, request.timeoutMs / 2));
    }
    if (path === 'answers early') return answer(422);
    if (op.charges && !chargesFirst) await charge();
    await pause(sometimes(0.15) ? random.between(1, request.timeoutMs * 2) : random.between(1, 150));
    if (sometimes(world.failureRate)) throw new Error('the handler failed');
    if (entryPoint === 'wrap' && sometimes(0.08)) return { statusCode: random.pick([429, 500]) };
    if (sometimes(0.05)) return answer(422);
    const response = answer(201);
    if (sometimes(0.02)) response.cycle = response;
    if (!op.commits) return response;
    try {
      if (sometimes(0.1)) {
        await commit(context, write({ ConditionExpression: 'attribute_exists(pk)' }), answer(201)).catch(
          () => {
            run.commitFailed = true;
          },
        );
      }
      await commit(context, write(), response);
    } catch (error) {
      run.commitFailed = true;
      run.storeWasBusy = Boolean(error.$metadata) && !error.CancellationReasons?.some(isFailedCondition);
      if (random.chance(0.5)) throw error;
      return answer(404);
    }
    if (sometimes(0.1)) throw new Error('the handler failed after its commit');
    if (op.steps.length > 0 && random.chance(0.2)) await runStep(world, run, AFTER_COMMIT, context);
    return response;
  }

  instance.busy++;
  try {
    run.response = await work();
    run.failed ||= run.response.statusCode >= 429;
    return run.response;
  } catch (error) {
    if (error instanceof IdempotencyError) {
      run.failed = true;
      throw error;
    }
    throw failureOf(run, random.pick(['busy', 'declined']), world.clock.now);
  } finally {
    run.ended = true;
    run.endedAt = world.clock.now;
    instance.busy--;
    world.trace(() => `run ${id} ends with ${run.response?.statusCode ?? run.error?.code ?? 'a refusal'}`);
  }
}

const AFTER_COMMIT = {
  label: 'after commit',
  atMostOnce: false,
  retries: 'absent',
  commits: false,
  charges: false,
  steps: [],
};

/** An error that names its run, so that the oracle knows whose failure a caller gets. */
function failureOf(run, code, now) {
  const { retries, atMostOnce, attempt, deadline, instance } = run.request;
  run.error = Object.assign(new Error(`Run ${run.id} failed`), {
    name: 'PaymentError',
    code,
    statusCode: 402,
  });
  // The option is not asked about a throw that the function's own timeout may have caused.
  const mayBeTimeout = attempt.givenUp || Math.ceil(deadline - now) < 1000;
  const verdict = mayBeTimeout ? undefined : SHOULD_RETRY[retries].says(run.error);
  run.retryAsked = verdict === true;
  // A failure that is DynamoDB's is not kept. An earlier release does keep it.
  run.keepsFailure = verdict === false && !atMostOnce && (!run.storeWasBusy || instance.isRelease);
  run.failed ||= !run.keepsFailure;
  return run.error;
}

async function runStep(world, parent, plan, context) {
  const { label, atMostOnce, commits, charges, steps } = plan;
  const { op, instance, attempt, name, timeoutMs, deadline } = parent.request;
  const { step, IdempotencyError } = instance.library;
  const retries = instance.isV02 ? 'absent' : plan.retries;
  const request = {
    name: `${name}/${label}`,
    op: { pk: stepPkOf(op.pk, label), body: op.body, commits, charges, steps },
    entryPoint: 'step',
    // The refused step may have worked, so one that is taken in its place would double the effect.
    afterRefusal: !parent.committed && parent.stepRefused?.some((code) => !GONE.includes(code)),
    // What a step has committed is final, so no retry would reach the steps that follow inside it.
    afterTimeout: attempt.leftRunning && !parent.committed,
    labels: [...parent.request.labels, label],
    startedAt: world.clock.now,
    ...{ instance, attempt, atMostOnce, retries, timeoutMs, deadline },
  };
  const options = { atMostOnce, ...SHOULD_RETRY[retries].options };
  world.oracle.requested(request);
  instance.busy++;
  try {
    const value = await step(context, label, (ctx) => handle(world, request, ctx), options);
    world.trace(() => `${request.name} gives the value of run ${value?.headers?.['X-Run']}`);
    world.count(value?.headers?.['X-Run'] === request.run?.id ? 'steps that ran' : 'steps that were resumed');
    world.oracle.answered(request, value);
    request.gaveValue = true;
    return value;
  } catch (error) {
    world.trace(() => `${request.name} throws: ${error.message}`);
    const isRefusal = error instanceof IdempotencyError;
    if (isRefusal) world.oracle.refused(request, error.code);
    else world.oracle.threw(request, error);
    // A step that has committed and then throws may have wrapped the refusal of a step inside it.
    for (const code of isRefusal ? [error.code] : (request.run?.stepRefused ?? [])) {
      world.count(`steps refused: ${code}`);
      parent.stepRefused = [...(parent.stepRefused ?? []), code];
      // Only after a 410 can its parent's own answer be stored.
      if (!GONE.includes(code)) parent.failed = true;
    }
    throw error;
  } finally {
    instance.busy--;
  }
}
