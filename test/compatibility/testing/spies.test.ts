// Fakes behind spies on real clients. Neither client can send anything.
import { randomUUID } from 'node:crypto';
import { mock } from 'node:test';
import { LimitExceededException, SESv2Client, SendEmailCommand } from '@aws-sdk/client-sesv2';
import { expect, jest, test } from '@jest/globals';
import Stripe from 'stripe';
import { downstreamKey, step } from '../../../lambda/wrap.ts';
import { crashTest, fakeService } from '../../../testing/index.ts';
import { captureLogs } from '../../support/harness.ts';
import { http } from '../../testing/fakes.ts';
import { errorOf } from '../../testing/shop.ts';

captureLogs();

const notSent = () => Promise.reject(new Error('Not sent.'));

function newCheckout({
  metadata = () => ({}),
  shouldRetry = (error) => error instanceof LimitExceededException,
}) {
  const stripe = new Stripe('sk_test_local', {
    host: '127.0.0.1',
    telemetry: false,
    httpClient: Stripe.createFetchHttpClient(notSent),
  });
  const ses = new SESv2Client({
    region: 'us-east-1',
    endpoint: 'http://127.0.0.1',
    credentials: { accessKeyId: 'local', secretAccessKey: 'local' },
    requestHandler: { handle: notSent },
  });
  const charge = fakeService(async () => ({ id: `pi_${randomUUID()}` }), {
    key: (_params, options) => options.idempotencyKey,
    errors: [new Stripe.errors.StripeCardError({ type: 'card_error', code: 'card_declined' })],
  });
  const send = fakeService(async () => ({ MessageId: randomUUID() }), {
    errors: [new LimitExceededException({ message: 'Slow down', $metadata: {} })],
  });
  const spy = jest.spyOn(stripe.paymentIntents, 'create').mockImplementation(charge);
  jest.spyOn(ses, 'send').mockImplementation(send);

  const invoke = http(async (context) => {
    await step(context, 'charge', (ctx) =>
      stripe.paymentIntents.create(
        { amount: 500, currency: 'eur', metadata: metadata() },
        { idempotencyKey: downstreamKey(ctx, 'charge') },
      ),
    );
    const receipt = () => ses.send(new SendEmailCommand({ FromEmailAddress: 'shop@example.com' }));
    await step(context, 'receipt', receipt, { atMostOnce: true, shouldRetry });
  });
  return { options: { invoke, effects: { payments: charge, emails: send } }, spy, charge, send };
}

test('a checkout with Stripe and SES is safe', async () => {
  const { options, send } = newCheckout({});
  expect(await crashTest(options)).toEqual({ trials: 28, unknown: 5 });
  expect(send.calls[0][0].input).toEqual({ FromEmailAddress: 'shop@example.com' });
});

test('with a random id for Stripe, and a retry after any error from SES, it is not', async () => {
  const { options } = newCheckout({ metadata: () => ({ orderId: randomUUID() }), shouldRetry: () => true });
  const { message } = await errorOf(options);
  expect(message).toContain('"metadata.orderId" in argument 1');
  expect(message).toContain('emails: 2, not 1, after emails took effect and then timed out');
});

test('a spy in place of its fake is an error that says so, and the fake has no effect', async () => {
  const { options, spy, charge } = newCheckout({});
  for (const payments of [spy, [spy], mock.fn(charge), jest.fn(async () => ({ id: 'pi_1' }))])
    await expect(crashTest({ ...options, effects: { payments } })).rejects.toThrow(
      /"payments" is a spy.*put the fake itself in "effects"/,
    );
  expect(charge.calls).toEqual([]);
});

test('a spy that gives a running total is one', async () => {
  const { options, charge } = newCheckout({});
  const payments = jest.fn(() => charge.calls.length);
  expect(await crashTest({ ...options, effects: { payments } })).toMatchObject({ trials: 20 });
});
