// The tests in docs/testing.md that need outside software, and the faults that each is there to find.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, jest, test } from '@jest/globals';
import { captureLogs } from '../../support/harness.ts';
import { captureMetrics, project } from '../manual/printed.ts';

captureLogs();
captureMetrics();
afterEach(() => jest.restoreAllMocks());

const QUEUE = ['test/fulfil-orders.test.ts', 'fulfil-orders.ts', 'back-office.ts'];
const SES = ['test/ses.test.ts', 'test/post-order.ts'];

/** Runs the test in the first file, after `edit` has changed them all. */
function printedTest(names) {
  const { folder, read } = project(names);
  return async (edit = (code) => code) => {
    for (const name of names) writeFileSync(join(folder, name), edit(read(name)));
    const code = read(names[0])
      .replace(/(import .*)\btest\b(.*'@jest\/globals')/, '$1$2')
      .replace(/^test\(/m, 'export const [, run] = Array.of(')
      .replace('startDynamoDB()', "startDynamoDB({ engine: 'dynalite' })");
    writeFileSync(join(folder, names[0]), code);
    return (await import(join(folder, names[0]))).run();
  };
}

test.each([
  ['the queue', printedTest(QUEUE)],
  ['SES', printedTest(SES)],
])('the test of %s passes', (_, run) => expect(run()).resolves.toBeUndefined());

const [withRetries, dropping] = [printedTest(SES), printedTest(QUEUE)];

test("a fake behind a server finds the SDK's own retry", async () => {
  await expect(withRetries((code) => code.replace(', maxAttempts: 1', ''))).rejects.toThrow(
    /emails: 2, not 1, after emails took effect and then timed out.*maxAttempts: 1/s,
  );
});

test("only the queue's check finds a message that is dropped after a refused call", async () => {
  const drop = (code) =>
    code.replace('throw error;', "if (error.cause?.code !== 'ECONNREFUSED') throw error;");
  const { findings } = await dropping(drop).catch((error) => error);
  expect(new Set(findings.map(({ effect }) => effect))).toEqual(new Set(['check']));
});
