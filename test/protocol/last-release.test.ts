// Earlier releases share the table with this code during a deploy and after a rollback.
import { readFileSync } from 'node:fs';
import { describe, expect, test } from '@jest/globals';
import * as current from '../../lambda/wrap.ts';
import { testContext } from '../../testing/index.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  client,
  created,
  IN_PROGRESS,
  operation,
  putItem,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
  UNKNOWN,
} from '../support/harness.ts';
import { loadRelease, RELEASES } from '../support/releases.ts';

captureLogs();

const [first, second] = [await loadRelease('0.1.0'), await loadRelease('0.2.0')];
const last = await loadRelease(RELEASES.at(-1));
const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
const failed = () => ({ statusCode: 500 });
const fail = () => Promise.reject(new Error('it failed'));

/** `send(version, respond)` is one attempt on a new instance of that version. */
function shared() {
  const op = operation((handler, { version, ...options }) => version.wrap(handler, options));
  const send = (version, respond, request) => op.instance(respond, { version, waitMs: 0 })(request);
  return { op, send };
}

test.each([
  ['a deploy', last, current],
  ['a rollback', current, last],
  ['a deploy from 0.2', second, current],
  ['a rollback to 0.2', current, second],
])('across %s, finished steps are seen and an unsure one stays unsure', async (_, before, after) => {
  const { op, send } = shared();
  const checkout =
    ({ step, downstreamKey }) =>
    async (run, own) => {
      const charge = await step(own, 'charge', () => ({ run, key: downstreamKey(own, 'pay') }));
      const mail = await step(own, 'mail', fail, { atMostOnce: true }).catch(({ code }) => code);
      return {
        statusCode: run === 1 ? 500 : 201,
        seen: [charge.run, charge.key === downstreamKey(own, 'pay'), mail],
      };
    };
  await send(before, checkout(before));
  const response = await send(after, checkout(after));
  expect(response.seen).toEqual([1, true, UNKNOWN[1]]);
  expect([await send(before, created), op.runs]).toEqual([replayOf(response), 2]);
});

describe.each([
  ['0.1', first],
  ['0.2', second],
  ['the last release', last],
])('%s', (_, release) => {
  test.each([
    ['a step', (own) => current.step(own, 'a', () => 1)],
    ['downstreamKey', async (own) => current.downstreamKey(own, 'a')],
  ])('lets only the same request take a key that was paused after %s', async (_, work) => {
    const { send } = shared();
    await send(current, (_run, own) => work(own).then(failed));
    expect(refusalOf(await send(release, created, { body: 'other' }))).toEqual(REUSED);
    expect((await send(release, created)).statusCode).toBe(201);
  });

  test("waits for this code's claim, and replays its record", async () => {
    const { op, send } = shared();
    const running = await op.paused(created, { version: current });
    expect(refusalOf(await send(release, created))).toEqual(IN_PROGRESS);
    const response = await running.resume();
    expect(await send(release, created)).toEqual(replayOf(response));
  });
});

test('0.3 gives out the same downstreamKey after a pause, and its failure frees the key', async () => {
  const { op, send } = shared();
  const keyOf = async (release) =>
    (await send(release, (_run, own) => ({ ...failed(), body: release.downstreamKey(own, 'pay') }))).body;
  expect(await keyOf(current)).toBe(await keyOf(await loadRelease('0.3.0')));
  expect(await op.state()).toBeUndefined();
});

test("the last release gives a kept failure's fields as this code does", async () => {
  const { op } = shared();
  const options = { name: 'job', key: () => op.key, client, shouldRetry: false };
  const decline = () => Promise.reject(Object.assign(new Error('No'), { type: 'card', statusCode: 402 }));
  for (const release of [current, last])
    await expect(release.once(decline, options)()).rejects.toMatchObject({ type: 'card', statusCode: 402 });
});

test.each([
  ['a kept failure', fail],
  ['a Set', () => new Set([1])],
  ['a BigInt', () => ({ total: 1n })],
])('0.2 refuses %s, and neither runs it again nor misreads it', async (_, work) => {
  const { op, send } = shared();
  await send(current, (_run, own) =>
    current.step(own, 'a', work, { shouldRetry: false }).then(failed, failed),
  );
  expect(refusalOf(await send(second, (run, own) => second.step(own, 'a', () => created(run))))).toEqual(
    UNAVAILABLE,
  );

  const options = { name: 'job', key: () => op.key, client };
  await current
    .once(work, { ...options, shouldRetry: false })()
    .catch(() => {});
  await expect(second.once(() => 'ran again', options)()).rejects.toMatchObject({ code: UNAVAILABLE[1] });
});

test.each([
  [last, current],
  [current, last],
])("two versions in one process do not use each other's runs (%#)", async (outer, inner) => {
  const { send } = shared();
  await expect(send(outer, (_run, own) => inner.step(own, 'a', () => 1))).rejects.toThrow('has not seen');
  const route = inner.wrap(fail, { client, waitMs: 0 });
  expect(refusalOf(await send(outer, (_run, own, sent) => route(sent, own)))).toEqual(IN_PROGRESS);
});

test("the state that two builds share, and the test seam, are named by this package's version", () => {
  const named = (name) => Symbol.for(`middy-idempotency-key/${version.replace(/\.\d+$/, '')}/${name}`);
  expect(Object.getOwnPropertySymbols(globalThis)).toContain(named('runs'));
  expect(Object.getOwnPropertySymbols(testContext())).toContain(named('seam'));
});

test('the release before this version has a fixture, which the simulation then uses', () => {
  const [major, minor] = version.split('.');
  expect(RELEASES.at(-1)).toMatch(`${major}.${minor - 1}.`);
});

test('a paused key and records in format 2 open as 0.3 stored them', async () => {
  const fixture = JSON.parse(readFileSync(new URL('../fixtures/format-2.json', import.meta.url), 'utf8'));
  for (const item of Object.values(fixture)) await putItem(item);
  let seen;
  const { handler } = operation().instance(async (_run, own) => {
    seen = await Promise.all(
      ['tagged', 'failure'].map((label) => current.step(own, label, fail).catch((error) => error)),
    );
    return failed();
  });
  await handler(event('format-2'), context());
  expect(seen[0]).toEqual([new Set(['a']), new Map([['sku', 2n]]), Buffer.from([1, 2])]);
  expect(seen[1]).toMatchObject({ name: 'CardError', message: 'Declined', code: 402 });
});
