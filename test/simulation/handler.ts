// The operation that the simulated callers ask for. While faults last, it misbehaves too.
import { commit } from '../../lambda/wrap.ts';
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
  const run = { id, request, body: `${id} ${op.pk} ${filler}` };
  request.run = run;
  oracle.runStarted(run);
  world.trace(() => `${instance.name} starts run ${id} of ${op.pk}`);
  if (filler === LARGE) world.count('large responses');

  const answer = (statusCode) => ({ statusCode, headers: { 'X-Run': id }, body: run.body });
  const write = (more) => [{ Put: { TableName: 'effects', Item: { pk: String(id) }, ...more } }];
  async function work() {
    await pause(sometimes(0.15) ? random.between(1, request.timeoutMs * 2) : random.between(1, 150));
    if (sometimes(0.08)) throw new Error('the handler failed');
    if (sometimes(0.08)) return { statusCode: random.pick([429, 500]) };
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
    run.failed = run.response.statusCode >= 429;
    return run.response;
  } catch (error) {
    run.failed = true;
    throw error;
  } finally {
    run.endedAt = world.clock.now;
    instance.busy--;
  }
}
