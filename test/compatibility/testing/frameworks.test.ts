// crashTest through other libraries, which have timers, streams and state of their own.
import { BatchProcessor, EventType, processPartialResponse } from '@aws-lambda-powertools/batch';
import awsLambdaFastify from '@fastify/aws-lambda';
import { expect, test } from '@jest/globals';
import fastify from 'fastify';
import middy3 from 'middy3';
import middy5 from 'middy5';
import { downstreamKey, idempotency, once, wrap } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { CREATED, errorOf, newShop, overHttp } from '../../testing/shop.ts';

const inChain = (middy) => (work) =>
  overHttp(middy((_, context) => work(context).then(() => CREATED)).use(idempotency()));

test.each([
  ['Middy 3', inChain(middy3)],
  ['Middy 5', inChain(middy5)],
  [
    'Fastify',
    (work) => {
      const app = fastify().post('/refunds', (request) => work(request.awsLambda.context).then(() => 'done'));
      const handler = wrap(awsLambdaFastify(app));
      return overHttp((event, context) => handler({ ...event, body: undefined }, context));
    },
  ],
  [
    'a protected route in a protected router, which gives it no context',
    (work) => {
      const route = wrap((_, context) => work(context).then(() => CREATED));
      return overHttp(wrap((event) => route(event)));
    },
  ],
  [
    "Powertools' batch processor, which all attempts share",
    (work) => {
      const processor = new BatchProcessor(EventType.SQS);
      const handle = once((_, context) => work(context), {
        name: 'job',
        key: (message) => message.messageId,
      });
      return (key, context) => {
        const Records = [1, 2].map((n) => ({ messageId: `${key}-${n}`, body: '{}' }));
        return processPartialResponse({ Records }, handle, processor, { context });
      };
    },
  ],
])('it tells a safe handler from an unsafe one in %s', async (_, around) => {
  const shop = newShop();
  const { charges } = shop.effects;
  const safe = around((context) => shop.charge(downstreamKey(context, 'charge')));
  expect(await crashTest({ invoke: safe, effects: { charges } })).toMatchObject({ unknown: 0 });
  const { message } = await errorOf({ invoke: around(() => shop.charge()), effects: { charges } });
  expect(message).toMatch(/charges: \d, not \d, after a crash .*before .* was recorded/);
});
