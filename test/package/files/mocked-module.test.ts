// A fake from a module's mock factory. For Vitest, the test that copies this file changes the lines that differ.
import { expect, jest, test } from '@jest/globals';
import { startDynamoDB } from 'middy-idempotency-key/local';
import { crashTest } from 'middy-idempotency-key/testing';
import { postOrder } from './post-order';

jest.mock('../mailer', () => {
  const { fakeService } = require('middy-idempotency-key/testing');
  return { sendMail: fakeService(async () => {}) };
});

test('the fake is tried, and again after the modules are reset', async () => {
  const { stop } = await startDynamoDB();
  try {
    for (let round = 0; round < 2; round++) {
      jest.resetModules();
      const { sendMail } = await import('../mailer.js');
      const { ordersHandler } = await import('../emails.js');
      const optionsWith = (shouldRetry: () => boolean) => ({
        invoke: (key: string, context: object) => ordersHandler(shouldRetry)(postOrder(key), context),
        effects: { emails: sendMail },
      });
      expect(await crashTest(optionsWith(() => false))).toEqual({ trials: 18, unknown: 6 });
      await expect(crashTest(optionsWith(() => true))).rejects.toThrow('took effect and then timed out');
    }
  } finally {
    await stop();
  }
}, 60_000);
