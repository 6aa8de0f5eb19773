// The handler for mocked-module.test.ts.
import { step, wrap } from 'middy-idempotency-key';
import { sendMail } from './mailer';

export const ordersHandler = (shouldRetry: () => boolean) =>
  wrap(
    async (_event, context) => {
      await step(context, 'receipt', () => sendMail('ada@example.com'), { atMostOnce: true, shouldRetry });
      return { statusCode: 201 };
    },
    { org: 'my-shop' },
  );
