import { expect, test } from '@jest/globals';
import { ENDPOINT } from '../support/harness.ts';
import { run } from '../support/run.ts';

const TIMEOUT_MS = 240_000;

async function crash(script, kills, ...flags) {
  const args = [script, '--keys', '60', '--kills', String(kills), '--endpoint', ENDPOINT, ...flags];
  const { status, stdout, output } = await run(process.execPath, args);
  if (!stdout) throw new Error(`${script} ended with ${status}:\n${output}`);
  const result = { status, ...JSON.parse(stdout) };
  expect(result.kills).toBe(kills);
  expect(result.keys).toBeGreaterThanOrEqual(60);
  expect(result.retries).toBeGreaterThan(0);
  return result;
}

test(
  'workers that are killed mid-request leave one agent for each key',
  async () => {
    const result = await crash('test/crash/run.ts', 6);
    expect(result).toMatchObject({ status: 0, agents: result.keys, strays: 0 });
  },
  TIMEOUT_MS,
);

test(
  "under 'optimistic', workers that are killed around a commit leave one agent for each key, and no claim",
  async () => {
    const result = await crash('test/crash/run.ts', 4, '--optimistic');
    expect(result).toMatchObject({ status: 0, agents: result.keys, strays: 0, takeovers: 0 });
  },
  TIMEOUT_MS,
);

test(
  'a checkout that is killed inside each step makes one charge, one order and never two emails',
  async () => {
    const result = await crash('test/crash/checkout/run.ts', 6);
    const { keys, emailsUnknown, emailsUnknownButSent } = result;
    const emails = keys - emailsUnknown + emailsUnknownButSent;
    expect(result).toMatchObject({ status: 0, charges: keys, orders: keys, emails, keysWithTwoEmails: 0 });
    // One kill comes just after an email, and one just before.
    expect(emailsUnknownButSent).toBeGreaterThan(0);
    expect(emailsUnknown).toBeGreaterThan(emailsUnknownButSent);
  },
  TIMEOUT_MS,
);

test(
  'the same checkout without steps repeats orders and emails, and the crash test fails',
  async () => {
    const result = await crash('test/crash/checkout/run.ts', 1, '--without-steps');
    expect(result).toMatchObject({ status: 1, charges: result.keys });
    expect(result.keysWithTwoOrders).toBeGreaterThan(0);
    expect(result.keysWithTwoEmails).toBeGreaterThan(0);
  },
  TIMEOUT_MS,
);
