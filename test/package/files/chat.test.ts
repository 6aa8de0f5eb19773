import { expect, test } from '@jest/globals';
import { startDynamoDB } from 'middy-idempotency-key/local';
import { callStreaming, crashTest, fakeService } from 'middy-idempotency-key/testing';
import { type BillUsage, chatHandler } from '../chat';

const post = (key: string) => ({
  httpMethod: 'POST',
  path: '/chat',
  headers: { 'Idempotency-Key': key },
  requestContext: { authorizer: { orgId: 'acme' } },
});

test('every retry gets the whole answer, and is billed once', async () => {
  const { stop } = await startDynamoDB();
  const billUsage = fakeService<BillUsage>(async () => {}, { key: (_, options) => options.idempotencyKey });
  const handler = chatHandler(async function* () {
    yield 'Hello';
  }, billUsage);
  await crashTest({
    invoke: (key, context) => callStreaming(handler, post(key), context),
    effects: { bills: billUsage },
    check: ({ body }) => expect(body).toContain('Hello'),
  }).finally(stop);
}, 60_000);
