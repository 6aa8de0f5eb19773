// Version 0.1.0 shares the table with this code during a deploy and after a rollback.
import { expect, test } from '@jest/globals';
import { downstreamKey, wrap } from '../../lambda/wrap.ts';
import { context } from '../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  IN_PROGRESS,
  operation,
  refusalOf,
  replayOf,
  UNKNOWN,
} from '../support/harness.ts';
import { loadRelease } from '../support/releases.ts';

captureLogs();

const release = await loadRelease('0.1.0');

const either = () =>
  operation((handler, { released, ...options }) => (released ? release.wrap : wrap)(handler, options));
const released = { released: true, waitMs: 0 };
const atMostOnce = { atMostOnce: true };
const form = (boundary) => ({
  headers: { 'Content-Type': `multipart/form-data; boundary=${boundary}` },
  body: `--${boundary}\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n--${boundary}--\r\n`,
});

test.each([
  [
    'a throw',
    (op) =>
      op
        .instance(() => Promise.reject(new Error('sent')), atMostOnce)()
        .catch(() => {}),
  ],
  ['a 500', (op) => op.instance(() => ({ statusCode: 500 }), atMostOnce)()],
  ['a crash', (op) => op.paused(created, atMostOnce)],
  [
    'a crash of its own, once this code has answered 410',
    async (op) => {
      await op.paused(created, released);
      await op.endLease();
      expect(refusalOf(await op.instance(created, atMostOnce)())).toEqual(UNKNOWN);
    },
  ],
])('the release runs nothing again after %s, until the key expires', async (_, leaveUnsure) => {
  const op = either();
  await leaveUnsure(op);
  await op.age(DAY_MS - 120_000);
  for (const concurrency of ['wait', 'reject', 'race'])
    expect(refusalOf(await op.instance(created, { ...released, concurrency })())).toEqual(IN_PROGRESS);
  expect(op.runs).toBe(1);
  await op.age(125_000);
  expect((await op.instance(created, released)()).statusCode).toBe(201);
});

test.each([
  ['a plain body', {}, {}],
  ['a form', form('one'), {}],
  ['JSON and a query', {}, { fingerprint: { body: 'json', query: true } }],
  ['an optimistic request', {}, { concurrency: 'optimistic' }],
])('the same bytes replay across a deploy and a rollback: %s', async (_, request, options) => {
  for (const [before, after] of [
    [released, options],
    [options, released],
  ]) {
    const op = either();
    const first = await op.instance(created, before)(request);
    expect(await op.instance(created, after)(request)).toEqual(replayOf(first));
  }
});

test("downstreamKey stays the release's through takeovers of its claim, and otherwise ignores the boundary", async () => {
  const keys = [];
  const crash = (op, request, options, keyOf = downstreamKey) =>
    new Promise((resolve) => {
      op.instance((_run, own) => new Promise(() => resolve(keys.push(keyOf(own, 'pay')))), options)(
        request,
        context(),
      );
    }).then(op.endLease);

  const deployed = either();
  await crash(deployed, form('one'), released, release.downstreamKey);
  await crash(deployed, form('one'));
  await crash(deployed, form('one'));
  const first = await deployed.instance()(form('one'));
  expect(await deployed.instance()(form('two'))).toEqual(replayOf(first));

  const fresh = either();
  await crash(fresh, form('one'));
  await crash(fresh, form('two'));
  expect(keys).toEqual([keys[0], keys[0], keys[0], keys[3], keys[3]]);
});
