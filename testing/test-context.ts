import { randomUUID } from 'node:crypto';
import { isObject } from '../lambda/idempotency/handler/options.ts';
import { type Run, seamOf } from '../lambda/idempotency/handler/run/run.ts';
import { SEAM, type Seam } from '../lambda/idempotency/handler/run/seam.ts';
import type { CommitWrite } from '../lambda/wrap.ts';
import { bareRun } from './bare-run.ts';
import { type FakeContext, fakeContext, TIMEOUT_MS } from './fake-context.ts';

/**
 * What `testContext` gives: a whole Lambda context, and the writes that were committed with it.
 *
 * @example
 * let context: TestContext;
 * beforeEach(() => {
 *   context = testContext();
 * });
 */
export interface TestContext extends FakeContext {
  /** What has been given to `commit`, in order. None of it is sent. */
  writes: CommitWrite[];
}

/**
 * A Lambda context for unit tests, which then need no database, table name, mock or network. With it, a function
 * runs on every call, wrapped or not, and nothing is remembered. `step` runs and gives the value that a retry would
 * get, `commit` adds its writes to `context.writes`, and `downstreamKey` is steady for one context.
 *
 * `overrides` replaces or adds fields of the context, such as `tenantId`.
 *
 * @example
 * const context = testContext();
 * const response = await handler(event, context);
 * expect(response.statusCode).toBe(201);
 * expect(context.writes).toMatchObject([{ Put: { TableName: 'orders' } }]);
 */
export function testContext<TOverrides extends object = object>(
  overrides?: TOverrides & Partial<FakeContext>,
): TestContext & TOverrides {
  if (overrides !== undefined && !isObject(overrides))
    throw new TypeError("testContext takes an object of fields, such as { functionName: 'orders' }.");
  let opened: Run[] = [];
  const nonce = randomUUID();
  const seam: Seam<Run> = {
    // The messages of a batch share a context, and another service must not take them for one.
    nonceFor: ({ identity: { name, key } }) =>
      name === undefined ? nonce : JSON.stringify([nonce, name, key]),
    get writes() {
      return context.writes;
    },
    async attempt(run) {
      opened = [...opened.filter(({ isOpen }) => isOpen), run];
      return undefined;
    },
    // A step's context after its step, and a copy that a wrapped function makes, must fail as they do on Lambda.
    runFor(given) {
      const isStale = seamOf(Object.getPrototypeOf(given)) !== undefined;
      const isCopy = given !== context && opened.some(({ isOpen, parent }) => isOpen && !parent);
      return isStale || isCopy ? undefined : bareRun(given);
    },
  };
  // The time stands still, so that one context can serve a whole file of tests. The seam is enumerable, so that a
  // router's `{ ...context }` keeps it.
  const fields = { ...fakeContext(() => TIMEOUT_MS), writes: [], ...overrides, [SEAM]: seam };
  const context: TestContext = fields;
  return context as TestContext & TOverrides;
}
