// Instances that were restored from one snapshot: their random state is the same, and here their clocks are too.
import { AsyncLocalStorage } from 'node:async_hooks';
import * as crypto from 'node:crypto';
import { afterAll, expect, jest, test } from '@jest/globals';

jest.unstable_mockModule('node:crypto', () => ({
  ...crypto,
  randomUUID: () => 'the-same-in-both',
  randomBytes: (size) => Buffer.alloc(size),
}));
const { commit, downstreamKey, step, wrap } = await import('../../lambda/wrap.ts');
const { context, event } = await import('../support/events.ts');
const { captureLogs, client, getItem, IN_PROGRESS, refusalOf } = await import('../support/harness.ts');
const { withProxy } = await import('../support/proxy.ts');

captureLogs();
jest.spyOn(Date, 'now').mockReturnValue(Date.now());
jest.spyOn(process.hrtime, 'bigint').mockReturnValue(1n);
afterAll(() => jest.restoreAllMocks());

const invocation = (awsRequestId) => ({ ...context(), awsRequestId });

test('only one of them runs a key that both get', async () => {
  const request = event(crypto.randomUUID());
  const second = wrap(() => ({ statusCode: 201 }), { client, waitMs: 0 });
  // Another instance is outside the first one's call chain.
  const outside = AsyncLocalStorage.snapshot();
  const seen = await wrap(() => outside(() => second(request, invocation('b'))), { client })(
    request,
    invocation('a'),
  );
  expect(refusalOf(seen)).toEqual(IN_PROGRESS);
});

test("they share no record's id, pause's token, transaction's token or key for another service", () =>
  withProxy(async (proxy) => {
    const keys = [];
    const handler = wrap(
      async (_event, own) => {
        keys.push(downstreamKey(own, 'pay'));
        await step(own, 'save', (inner) => commit(inner, [{ Put: { TableName: 'none', Item: {} } }])).catch(
          () => {},
        );
        await step(own, 'read', () => 1);
        return { statusCode: 500 };
      },
      { client: proxy.client },
    );
    const idsOf = async (requestId) => {
      await handler(event(crypto.randomUUID()), invocation(requestId));
      await handler(event(undefined), invocation(requestId));
      const inputs = proxy.calls.splice(0).map(({ input }) => input);
      const ids = inputs.map(
        ({ Item, ClientRequestToken }) => (Item?.ownerToken ?? Item?.recordId)?.S ?? ClientRequestToken,
      );
      return [...ids.filter(Boolean), keys.at(-1)];
    };
    const [one, other] = [await idsOf('a'), await idsOf('b')];
    expect([one.length > 6, one.filter((id) => other.includes(id))]).toEqual([true, []]);
  }));

test('they share no salt', async () => {
  const handler = wrap(() => ({ statusCode: 201 }), { client, encryptWith: crypto.randomBytes(32) });
  const saltOf = async (requestId) => {
    const key = crypto.randomUUID();
    await handler(event(key), invocation(requestId));
    return (await getItem(`acme#${key}`)).bytes.B.subarray(9, 41);
  };
  expect(await saltOf('a')).not.toEqual(await saltOf('b'));
});
