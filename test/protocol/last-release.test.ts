// Version 0.2.0 shares the table with this code during a deploy and after a rollback.
import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import * as current from '../../lambda/wrap.ts';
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
import { loadRelease } from '../support/releases.ts';

captureLogs();

const [first, last] = [await loadRelease('0.1.0'), await loadRelease('0.2.0')];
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

test.each([
  ['0.1', first],
  ['0.2', last],
])('%s lets only the same request take a paused key', async (_, version) => {
  const { send } = shared();
  await send(current, (_run, own) => current.step(own, 'a', () => 1).then(failed));
  expect(refusalOf(await send(version, created, { body: 'other' }))).toEqual(REUSED);
  expect((await send(version, created)).statusCode).toBe(201);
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
  expect(refusalOf(await send(last, (run, own) => last.step(own, 'a', () => created(run))))).toEqual(
    UNAVAILABLE,
  );

  const options = { name: 'job', key: () => op.key, client };
  await current
    .once(work, { ...options, shouldRetry: false })()
    .catch(() => {});
  await expect(last.once(() => 'ran again', options)()).rejects.toMatchObject({ code: UNAVAILABLE[1] });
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

test("the state that two builds share is named by this package's version", () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
  const name = `middy-idempotency-key/${version.replace(/\.\d+$/, '')}/runs`;
  expect(Object.getOwnPropertySymbols(globalThis)).toContain(Symbol.for(name));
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
