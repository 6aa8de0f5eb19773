// The advice of docs/rare-cases.md for a handler that calls a wrapped route once for each item.
import { describe, expect, test } from '@jest/globals';
import { downstreamKey, step, wrap } from '../../../lambda/wrap.ts';
import { crashTest, fakeService } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs } from '../../support/harness.ts';
import { evaluate } from './printed.ts';

const logged = captureLogs();
const itemEvent = (id, key) => event(key, { body: JSON.stringify({ id }) });

const ADVICE = {
  'a header for each item': async ({ route }, id, context) =>
    route(
      itemEvent(id, await evaluate('downstreamKey(context, String(', { downstreamKey, context, id })),
      context,
    ),
  'a step for each item, around the unwrapped route': ({ charge }, id, context) =>
    step(context, `item-${id}`, (own) => charge(itemEvent(id), own)),
};
const MISTAKES = {
  'no key': ({ route }, id, context) => route(itemEvent(id), context),
  'no key, inside a step': ({ route }, id, context) =>
    step(context, `item-${id}`, (own) => route(itemEvent(id), own)),
};

describe.each([
  ['the header', {}],
  ['a key function', { key: (request) => request.headers['idempotency-key'] }],
])('under a router that reads %s', (_, options) => {
  function check(callRoute) {
    const charges = fakeService(async () => {}, { key: (_item, key) => key });
    async function charge(item, context) {
      await charges(item.body, downstreamKey(context, 'charge'));
      return { statusCode: 201 };
    }
    const route = wrap(charge);
    const router = wrap(async (_event, context) => {
      for (const id of [1, 2]) await callRoute({ charge, route }, id, context);
      return { statusCode: 201 };
    }, options);
    return crashTest({ invoke: (key, context) => router(event(key), context), effects: { charges } });
  }

  test.each(Object.entries(ADVICE))('%s passes crashTest, and logs nothing', async (_, callRoute) => {
    const before = logged('').length;
    expect(await check(callRoute)).toMatchObject({ unknown: 0 });
    expect(logged('').slice(before)).toEqual([]);
  });

  test.each(Object.entries(MISTAKES))('with %s, it charges again', async (_, callRoute) => {
    await expect(check(callRoute)).rejects.toThrow('charges: 3, not 2');
  });
});
