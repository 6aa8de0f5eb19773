// A retry that answers before its steps: the answer is stored, and the record says that work may be missing.
import { describe, expect, test } from '@jest/globals';
import { oncePkOf } from '../../lambda/idempotency/store/keys.ts';
import { commit, downstreamKey, once, step, wrap } from '../../lambda/wrap.ts';
import { effect } from '../support/effects.ts';
import { context } from '../support/events.ts';
import { captureLogs, client, created, getItem, operation, replayOf } from '../support/harness.ts';
import { loadRelease, RELEASES } from '../support/releases.ts';

const logs = captureLogs();
const warningsOf = (op) =>
  logs(op.key).flatMap((line) => (line.includes('answered without') ? [JSON.parse(line)] : []));
const taken = () => ({ statusCode: 422, body: 'That email is taken' });
const failed = () => ({ statusCode: 500 });
const fail = () => Promise.reject(new Error('it failed'));
const done = () => 'done';

/** The labels that the item marks as unreached, or `undefined` if it has no mark. */
function markOf(item) {
  const { labels, unreached } = JSON.parse(item.steps?.S ?? '{}');
  return unreached?.map((place) => labels[place]);
}

const signUp = async (_run, own) => {
  await step(own, 'user', done);
  await step(own, 'subscription', fail).catch(done);
  return failed();
};

test('a 422 before the steps is replayed, logged with its step, and keeps the names of its attempt', async () => {
  const op = operation();
  await op.instance(signUp)();
  const answer = await op.instance(taken)();
  expect(await op.instance(created)()).toEqual(replayOf(answer));
  const item = await op.item();
  expect([markOf(item), item.ownerToken, item.formatVersion]).toEqual([[['user']], undefined, { N: '1' }]);
  expect(JSON.parse(item.middyIdempotencyAttempt.S)).toMatchObject({ org: 'acme', key: op.key });
  expect(warningsOf(op)).toMatchObject([{ step: ['user'] }]);
});

test.each(RELEASES)('release %s replays such a record', async (version) => {
  const op = operation((handler, { release = { wrap }, ...options }) => release.wrap(handler, options));
  await op.instance(signUp)();
  const answer = await op.instance(taken)();
  expect(await op.instance(created, { release: await loadRelease(version) })()).toEqual(replayOf(answer));
});

describe('after a pause', () => {
  const flat =
    (...labels) =>
    async (own) => {
      for (const label of labels) await step(own, label, done);
    };
  const inside = (work) => (own) => step(own, 'outer', work);
  const brokenOuter = inside((own) => flat('inner')(own).then(fail));
  const callOut = async (own) => downstreamKey(own, 'pay');
  const unsure = (own) =>
    step(own, 'mail', (inner) => flat('render')(inner).then(fail), { atMostOnce: true });

  test.each([
    ['reaches every step', flat('a', 'b'), flat('a', 'b', 'c'), undefined],
    ['renames a step', flat('a', 'b'), flat('a', 'b2'), undefined],
    ['takes another branch that has a step', flat('card'), flat('wallet'), undefined],
    ['replays a step that has others inside', inside(flat('inner')), inside(fail), undefined],
    ['meets an unknown step that has others inside', unsure, unsure, undefined],
    ['renames a step inside another', brokenOuter, inside(flat('inner2')), undefined],
    ['calls downstreamKey again', callOut, callOut, undefined],
    ['leaves out the last step', flat('a', 'b'), flat('a'), [['b']]],
    ['leaves out the first step', flat('a', 'b'), flat('b'), [['a']]],
    ['leaves out a step inside one that runs again', brokenOuter, inside(done), [['outer', 'inner']]],
    [
      'does so, and goes on to a later step',
      brokenOuter,
      (own) => inside(done)(own).then(() => flat('c')(own)),
      [['outer', 'inner']],
    ],
    ['calls downstreamKey but no step', flat('a'), callOut, [['a']]],
    ['does not call downstreamKey again', callOut, async () => {}, []],
  ])('a retry that %s', async (_, first, retry, mark) => {
    const op = operation();
    await op.instance((_run, own) => first(own).then(failed, failed))();
    await op.instance((run, own) =>
      retry(own)
        .catch(done)
        .then(() => created(run)),
    )();
    const item = await op.item();
    expect([await op.state(), markOf(item)]).toEqual(['finished', mark]);
    expect([warningsOf(op).length, 'middyIdempotencyAttempt' in item]).toEqual(mark ? [1, true] : [0, false]);
  });
});

test.each([
  ['a 4xx', taken, []],
  ['a 201', created, undefined],
  ['a 4xx after a step', (_run, own) => step(own, 'check', taken), undefined],
  ['a 4xx after downstreamKey', (_run, own) => downstreamKey(own, 'pay') && taken(), undefined],
])('after a crash, a retry that gives %s', async (_, respond, mark) => {
  const op = operation();
  await op.paused();
  await op.endLease();
  await op.instance(respond)();
  expect([await op.state(), markOf(await op.item())]).toEqual(['finished', mark]);
});

test('a first attempt that gives a 4xx has no list at all', async () => {
  const op = operation();
  await op.instance(taken)();
  expect([(await op.item()).steps, warningsOf(op)]).toEqual([undefined, []]);
});

test("a once function's kept failure after a crash is marked", async () => {
  const op = operation();
  const job = (work) => once(work, { name: 'job', key: () => op.key, client, shouldRetry: false });
  const started = Promise.withResolvers();
  job(() => new Promise(started.resolve))({}, context(0));
  await started.promise;
  await expect(job(fail)({}, context())).rejects.toThrow('it failed');
  expect([markOf(await getItem(oncePkOf('job', op.key))), warningsOf(op).length]).toEqual([[], 1]);
});

test.each([
  ['stays if the steps are never reached', false, [['user']]],
  ['goes if the steps follow the commit', true, undefined],
])('the mark on a committed record %s', async (_, goesOn, mark) => {
  const op = operation();
  await op.instance(signUp)();
  await op.instance(async (run, own) => {
    const response = await commit(own, [effect(op, run)], created(run));
    if (goesOn) await step(own, 'user', fail);
    return response;
  })();
  expect([markOf(await op.item()), warningsOf(op).length]).toEqual([mark, mark ? 1 : 0]);
});

test('a router whose route resumes a record of its own is not marked', async () => {
  const op = operation((handler, options) => wrap(wrap(handler, { client, org: 'payments' }), options));
  const send = op.instance((run, own) => downstreamKey(own, 'pay') && (run === 1 ? failed() : created(run)));
  await send();
  expect([(await send()).statusCode, markOf(await op.item())]).toEqual([201, undefined]);
});

test("a caught step's log line does not promise a retry", async () => {
  const op = operation();
  await op.instance((run, own) => step(own, 'mail', fail).catch(() => created(run)))();
  expect(logs(op.key)).toEqual([expect.stringContaining('if the handler runs again, so does this step')]);
});
