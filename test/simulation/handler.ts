// The operation that the simulated callers ask for. While faults last, it misbehaves too. A step is the same
// operation under a key of its own, so the oracle holds it to the same rules.
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, IdempotencyError, step } from '../../lambda/wrap.ts';
import { noise } from '../support/random.ts';

const LARGE = noise(540_000);
const MEDIUM = 'compress me '.repeat(200);
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export async function handle(world, request, context) {
  const { random, oracle } = world;
  const { op, instance } = request;
  const sometimes = (probability) => world.isFaulty() && random.chance(probability);
  const id = ++world.runCount;
  const filler = random.chance(0.005) ? LARGE : random.pick(['', '', MEDIUM]);
  const run = { id, request, body: `${id} ${op.pk} ${filler}`, startedAt: world.clock.now };
  request.run = run;
  oracle.runStarted(run);
  world.trace(() => `${instance.name} starts run ${id} of ${op.pk}`);
  if (filler === LARGE) world.count('large responses');

  const answer = (statusCode) => ({ statusCode, headers: { 'X-Run': id }, body: run.body });
  const write = (more) => [{ Put: { TableName: 'effects', Item: { pk: String(id) }, ...more } }];
  async function work() {
    for (const group of op.steps) {
      const all = Promise.all(group.map((plan) => runStep(world, run, plan, context)));
      const caught = all.catch(() => {});
      // It may wait for them, swallow their errors, or not wait at all.
      await random.pick([all, all, all, all, caught, undefined]);
    }
    await pause(sometimes(0.15) ? random.between(1, request.timeoutMs * 2) : random.between(1, 150));
    if (sometimes(0.08)) throw new Error('the handler failed');
    if (request.door === 'wrap' && sometimes(0.08)) return { statusCode: random.pick([429, 500]) };
    if (sometimes(0.05)) return answer(422);
    const response = sometimes(0.02) ? { ...answer(201), unstorable: 1n } : answer(201);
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
      if (random.chance(0.5)) throw error;
      return answer(404);
    }
    if (sometimes(0.1)) throw new Error('the handler failed after its commit');
    return response;
  }

  instance.busy++;
  try {
    run.response = await work();
    run.failed ||= run.response.statusCode >= 429;
    return run.response;
  } catch (error) {
    run.failed = true;
    throw error;
  } finally {
    instance.busy--;
  }
}

async function runStep(world, parent, { label, atMostOnce, commits, steps }, context) {
  const { op, instance } = parent.request;
  const request = {
    ...parent.request,
    door: 'step',
    op: { pk: stepPkOf(op.pk, label), body: op.body, commits, steps },
    atMostOnce,
    run: undefined,
  };
  instance.busy++;
  try {
    const value = await step(context, label, (ctx) => handle(world, request, ctx), { atMostOnce });
    world.count(value.headers['X-Run'] === request.run?.id ? 'steps that ran' : 'steps that were resumed');
    world.oracle.answered(request, value);
    return value;
  } catch (error) {
    // A step that has committed and then throws may have wrapped the refusal of a step inside it.
    const codes = error instanceof IdempotencyError ? [error.code] : (request.run?.stepRefused ?? []);
    for (const code of codes) {
      world.count(`steps refused: ${code}`);
      parent.stepRefused = [...(parent.stepRefused ?? []), code];
      // Only after a 410 can its parent's own answer be stored.
      if (!/unknown|response_unavailable/.test(code)) parent.failed = true;
    }
    throw error;
  } finally {
    instance.busy--;
  }
}

/** Groups that run one after another, each of steps that run in parallel. */
export function planSteps(random, depth = 0) {
  return Array.from({ length: random.between(1, 2 - depth) }, (_, group) =>
    Array.from({ length: random.between(1, 2) }, (_, index) => ({
      label: `${group}.${index}`,
      atMostOnce: random.chance(0.4),
      commits: random.chance(0.4),
      steps: depth === 0 && random.chance(0.3) ? planSteps(random, 1) : [],
    })),
  );
}
