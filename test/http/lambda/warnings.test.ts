// Setups that keep their behaviour, and get one warning that names the fix.
import { beforeEach, describe, expect, test } from '@jest/globals';
import { commit, downstreamKey, once, step, wrap } from '../../../lambda/wrap.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, client, created, FORMS, operation, replayOf } from '../../support/harness.ts';

let logs;
beforeEach(() => {
  logs = captureLogs();
});
const one = (pattern) => [expect.stringMatching(pattern)];

describe.each(['undefined', 'null', '[object Object]'])('the key %j', (key) => {
  test.each(FORMS)('still counts under %s, with one warning', async (_, protect) => {
    const handler = protect(created.bind(null, 1), { client, org: operation().key });
    const first = await handler(event(key), context());
    expect([await handler(event(key), context()), logs('')]).toEqual([replayOf(first), one(/unique key/)]);
  });

  test('gets the warning from once too', async () => {
    await once(() => 1, { name: operation().key, key: () => key, client })();
    expect(logs('')).toEqual(one(/unique key/));
  });
});

describe('an option of a route under a router', () => {
  async function callTwice(inner, outer) {
    const handler = wrap(wrap(created.bind(null, 1), { client, ...inner }), { client, ...outer });
    for (const { key } of [operation(), operation()]) await handler(event(key), context());
  }

  test.each([
    ['ttlSeconds', 7 * 86_400, {}],
    ['ttlSeconds', 86_400, { ttlSeconds: 3600 }],
    ['fingerprint', { query: true }, {}],
    ['fingerprint', () => 'all the same', {}],
    ['fingerprint', { body: 'json' }, { concurrency: 'race' }],
    ['shouldStore', () => false, {}],
    ['shouldStore', () => false, { concurrency: 'race' }],
  ])('warns once that %s: %p does not count under %j', async (name, value, outer) => {
    await callTwice({ [name]: value }, outer);
    expect(logs('')).toEqual(one(new RegExp(`Give that wrap the same \\\\"${name}`)));
  });

  test.each([
    [{}, { ttlSeconds: 3600, fingerprint: { query: true }, shouldStore: () => true }],
    [{ ttlSeconds: 86_400, fingerprint: { body: 'bytes' }, shouldStore: undefined }, {}],
    [
      { shouldStore: ({ statusCode }) => statusCode < 400 },
      { shouldStore: ({ statusCode }) => statusCode < 400 },
    ],
    [{ ttlSeconds: 60 }, { concurrency: 'race' }],
    [{ ttlSeconds: 60, org: 'a key of its own' }, {}],
  ])('logs nothing for %p under %p', async (inner, outer) => {
    await callTwice(inner, outer);
    expect(logs('')).toEqual([]);
  });
});

describe('a wrapped route that a handler calls for each of three items, of which the last fails once', () => {
  /** `call(route, sent, own, id)` is how the handler calls the route. Gives the number of charges after a retry. */
  async function chargesOf(call, { options, labelOf = () => 'charge', isParallel } = {}) {
    const [{ key }, charges] = [operation(), new Set()];
    let hasFailed = false;
    const route = wrap(
      async ({ id }, own) => {
        if (id === 3 && !hasFailed) {
          hasFailed = true;
          throw new Error('Refused');
        }
        charges.add(downstreamKey(own, labelOf(id)));
        return created(id);
      },
      { client },
    );
    const router = wrap(
      async (sent, own) => {
        const each = (id) => call(route, { ...sent, id }, own, id);
        if (isParallel) await Promise.all([1, 2].map(each));
        else for (const id of [1, 2]) await each(id);
        return each(3);
      },
      { client, ...options?.(key) },
    );
    const send = () => router(event(options ? undefined : key), context());
    await expect(send()).rejects.toThrow('Refused');
    expect((await send()).statusCode).toBe(201);
    return charges.size;
  }
  const warnings = () => logs('wrapped route');
  const byFunction = (key) => ({ key: () => key });
  const noHeader = (route, sent, own, id) => route({ ...sent, headers: {}, body: `${id}` }, own);
  const sameHeader = (route, sent, own, id) => route({ ...sent, body: `${id}` }, own);
  const objectBody = (route, sent, own, id) => route({ ...sent, body: { id } }, own);
  const ownKey = (route, sent, own, id) =>
    route({ ...sent, headers: { 'idempotency-key': downstreamKey(own, String(id)) }, body: `${id}` }, own);
  const inStep = (call) => (route, sent, own, id) =>
    step(own, String(id), (ctx) => call(route, sent, ctx, id));

  test.each([
    ['with the header left off', noHeader, {}, 5, /has no key/],
    ['with the header left off, in parallel', noHeader, { isParallel: true }, 5, /has no key/],
    // The step skips a finished item, but one that acts and then fails gets a new downstreamKey.
    ['with the header left off, in a step for each item', inStep(noHeader), {}, 3, /has no key/],
    ['with object bodies under a key function', objectBody, { options: byFunction }, 1, /share one key/],
    ['with the header copied', sameHeader, {}, 1, /share one key/],
    ['with the header copied, in parallel', sameHeader, { isParallel: true }, 1, /share one key/],
  ])('%s, warns once', async (_, call, setup, charges, fault) => {
    expect([await chargesOf(call, setup), warnings()]).toEqual([charges, one(fault)]);
    expect(warnings()[0]).toContain('downstreamKey(context, String(id))');
  });

  test.each([
    ['with a key for each item', ownKey, {}],
    ['with a key for each item, under a key function', ownKey, { options: byFunction }],
    ['in a step for each item, with the header copied', inStep(sameHeader), {}],
    ['in a step for each item, under a key function', inStep(objectBody), { options: byFunction }],
    ['with a label for each item', sameHeader, { labelOf: String }],
  ])('%s, charges three times and does not warn', async (_, call, setup) => {
    expect([await chargesOf(call, setup), warnings()]).toEqual([3, []]);
  });

  test('does not warn if the route uses no helper, or is called once in each request', async () => {
    const plain = wrap(created.bind(null, 1), { client });
    const helped = wrap((_sent, own) => downstreamKey(own, 'a') + downstreamKey(own, 'a'), { client });
    const router = wrap(
      async (sent, own) => {
        for (const id of [1, 2]) await noHeader(plain, sent, own, id);
        return helped(sent, own);
      },
      { client },
    );
    for (const { key } of [operation(), operation()]) await router(event(key), context());
    expect(logs('')).toEqual([]);
  });
});

test("a step that commits with the handler's context is named as the likely cause of a different answer", async () => {
  await operation().instance((run, own) =>
    step(own, 'save', () => commit(own, [], { id: 1 })).then(() => created(run)),
  )();
  expect(logs('')).toEqual(one(/answer differs.*the step's own context/));
});
