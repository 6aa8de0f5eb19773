import { describe, expect, test } from '@jest/globals';
import { commit, wrap } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { committing, effectsOf } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  client,
  created,
  FORMS,
  IN_PROGRESS,
  operation,
  refusalOf,
  replayOf,
} from '../support/harness.ts';
import { succeed } from '../support/run.ts';

captureLogs();

const reject = { concurrency: 'reject' };
const pairs = FORMS.flatMap(([outerName, outer]) =>
  FORMS.map(([innerName, inner]) => [innerName, outerName, inner, outer]),
);

describe.each(pairs)('%s inside %s', (_inner, _outer, inner, outer) => {
  const nested = (innerOptions, route = (next) => next) =>
    operation((handler, options) => outer(route(inner(handler, { ...reject, ...innerOptions })), options));

  test.each([
    ['as they are', (next) => next],
    [
      'as copies, the body parsed',
      (next) => async (sent, own) => next({ ...sent, body: await JSON.parse(sent.body) }, { ...own }),
    ],
    ['with no context', (next) => (sent) => next({ ...sent }, {})],
  ])(
    'runs once and commits under the outer claim, when a router passes the arguments %s',
    async (_, route) => {
      const op = nested({}, route);
      const first = await op.instance(committing(op))();
      expect([first.statusCode, await op.instance()()]).toEqual([201, replayOf(first)]);
      expect([op.runs, await effectsOf(op), op.kinds()]).toEqual([1, ['1'], ['ran', 'replayed']]);
    },
  );

  test.each([{ atMostOnce: true }, { storeAs: (response) => response }])(
    'throws before anything runs if only the inner one has %j',
    async (option) => {
      const op = nested(option);
      await expect(op.instance()()).rejects.toThrow(`an inner wrap has "${Object.keys(option)}"`);
      expect(op.runs).toBe(0);
      expect((await op.instance(created, option)()).statusCode).toBe(201);
    },
  );

  test('two calls that merely share an event and a context are duplicates', async () => {
    const op = nested();
    const args = [event(op.key), context()];
    const { promise, resolve } = Promise.withResolvers();
    const calls = [1, 2].map(() => op.instance(() => promise, reject).handler(...args));
    expect(refusalOf(await Promise.race(calls))).toEqual(IN_PROGRESS);
    expect(refusalOf(await op.instance(created, reject).handler(...args))).toEqual(IN_PROGRESS);
    resolve(created(1));
    await Promise.all(calls);
    expect(op.runs).toBe(1);
  });

  test('an inner one that claims keeps its claim inside one that does not', async () => {
    const op = nested();
    const first = await op.instance(created, { concurrency: 'optimistic' })();
    const repeat = await op.instance(created, { concurrency: 'optimistic' })();
    expect([repeat.body, op.runs]).toEqual([first.body, 1]);
    const hiding = nested().instance(created, { concurrency: 'race', storeAs: () => 'hidden' });
    await expect(hiding()).rejects.toThrow('an outer wrap has "storeAs"');
  });
});

test.each([{ tableName: 'other-table' }, { org: 'other' }])(
  'with %j the inner one keeps its own record',
  async (options) => {
    await createTable(client, 'other-table', { partitionKey: 'pk' });
    const op = operation();
    const inner = op.instance((run, own) => commit(own, [], created(run)), options);
    const first = await wrap(inner.handler)(event(op.key), context());
    expect([op.kinds(), await op.state()]).toEqual([['ran'], 'finished']);
    expect(await op.instance(created, options)()).toEqual(replayOf(first));
  },
);

test('a call with its own event and deadline, or after the outer one has ended, is a duplicate', async () => {
  const op = operation();
  const { promise, resolve } = Promise.withResolvers();
  let late;
  const first = await op.instance(async (run, own, sent) => {
    expect(refusalOf(await op.instance(created, reject)())).toEqual(IN_PROGRESS);
    late = promise.then(() => op.instance().handler(sent, own));
    return created(run);
  })();
  resolve();
  expect([await late, op.runs]).toEqual([replayOf(first), 1]);
});

test("so is a process's second request, where call chains are followed as they were before Node 24", async () => {
  const program = `
    import middy from '@middy/core';
    import { idempotency } from './lambda/wrap.ts';
    import { context, event } from './test/support/events.ts';
    let runs = 0;
    const handler = middy(() => ++runs > 1 || new Promise(() => {})).use(idempotency({ waitMs: 0 }));
    const args = [event('${operation().key}'), context()];
    handler(...args);
    while (runs === 0) await new Promise((resolve) => setTimeout(resolve, 10));
    console.log((await handler(...args)).statusCode, runs);
    process.exit();`;
  expect(
    await succeed(process.execPath, ['--no-async-context-frame', '--input-type=module', '-e', program]),
  ).toBe('429 1\n');
});
