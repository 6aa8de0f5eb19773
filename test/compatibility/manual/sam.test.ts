import { expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { PAGES } from '../../support/manual.ts';
import { findingsOf } from '../../support/template.ts';

const [, sam] = /^```yaml\n(.*?)^```/ms.exec(PAGES.find(({ path }) => path === 'docs/deploying.md').text);

test("the manual's SAM template is valid, keeps its table, and gives the function time for retries", () => {
  expect(findingsOf(sam)).toEqual([]);
  expect(parse(sam, { logLevel: 'error' }).Resources).toMatchObject({
    IdempotencyTable: { DeletionPolicy: 'Retain', UpdateReplacePolicy: 'Retain' },
    Refunds: { Properties: { Timeout: 10 } },
  });
});

test.each([
  ['no Transform', /^Transform.*\n/, ''],
  ['a misspelt property', 'BillingMode', 'Billing'],
])('the validator objects to %s', (_, right, wrong) => {
  expect(findingsOf(sam.replace(right, wrong))).not.toEqual([]);
});
