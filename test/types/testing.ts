import type { APIGatewayProxyEventV2, Context } from 'aws-lambda';
import { crashTest, type Finding, type TestContext, testContext } from 'middy-idempotency-key/testing';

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
