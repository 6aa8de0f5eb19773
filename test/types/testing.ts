import type { APIGatewayProxyEventV2, Context } from 'aws-lambda';
import {
  crashTest,
  type Finding,
  fakeService,
  type TestContext,
  testContext,
} from 'middy-idempotency-key/testing';
import type Stripe from 'stripe';

declare function handler(event: APIGatewayProxyEventV2, context: Context): Promise<unknown>;
declare function eventWith(key: string): APIGatewayProxyEventV2;

export const plain: TestContext & Context = testContext();
export const tenantId: string = testContext({ tenantId: 'acme' }).tenantId;
export const table: string | undefined = testContext().writes[0]?.Put?.TableName;
// @ts-expect-error: a field of Lambda's keeps its type.
testContext({ functionName: 1 });

export const findings: Promise<Finding[]> = crashTest({
  invoke: (key, context) => handler(eventWith(key), context),
  effects: { emails: () => 1, orders: async () => 1 },
}).then(
  () => [],
  (error) => error.findings,
);
// @ts-expect-error: a total is a function, so that it can be asked again.
crashTest({ invoke: () => {}, effects: { emails: 1 } });

declare function chargeCard(cents: number, options: { idempotencyKey: string }): Promise<{ id: string }>;
declare const stripe: Stripe;

const card = fakeService<typeof chargeCard>(async (cents) => ({ id: cents.toFixed() }), {
  key: (_cents, options) => options.idempotencyKey,
});
export const asReal: typeof chargeCard = card;
export const cents: number | undefined = card.calls[0]?.[0];
// @ts-expect-error: it gives what the real function gives.
fakeService<typeof chargeCard>(async () => ({ id: 1 }));

export const create: typeof stripe.paymentIntents.create = fakeService<typeof stripe.paymentIntents.create>(
  async () => ({ id: 'pi_1' }) as Stripe.Response<Stripe.PaymentIntent>,
  { key: (_params, options) => options?.idempotencyKey },
);

const mail = fakeService((to: string) => to.length, { key: (to) => to.trim(), errors: [new Error('Full')] });
export const sent: Promise<number> = mail('ada@example.com');
// @ts-expect-error: it has its function's parameters.
mail(1);

crashTest({
  invoke: async () => ({ statusCode: 201, body: '{}' }),
  effects: { payments: [card, create], emails: mail, orders: () => 1 },
  check: (response, key) => response.body.includes(key),
});
crashTest({
  invoke: (): Response | Promise<Response> => new Response(),
  effects: { emails: fakeService(() => {}, { timeouts: [new Error('Cut')] }) },
  check: (response) => response.text(),
});
// @ts-expect-error: a list has only fakes.
crashTest({ invoke: () => {}, effects: { payments: [card, () => 1] } });
