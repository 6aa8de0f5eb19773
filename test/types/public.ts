// Compiled, not run: what the public types must accept and reject.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import middy from '@middy/core';
import jsonBodyParser from '@middy/http-json-body-parser';
import type {
  APIGatewayProxyEventV2,
  APIGatewayProxyHandler,
  APIGatewayProxyHandlerV2,
  Context,
} from 'aws-lambda';
import { commit, idempotency, once, wrap } from 'middy-idempotency-key';
import { serve } from 'middy-idempotency-key/local';
import middy5 from 'middy5';
import middy6 from 'middy6';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
type Result = { statusCode: number; body: string };

declare const handler: (event: APIGatewayProxyEventV2, context: Context) => Promise<Result>;
declare const restHandler: APIGatewayProxyHandler;
declare const httpHandler: APIGatewayProxyHandlerV2;
declare const context: Context;

const wrapped = wrap(handler, {
  org: (event) => event.requestContext.accountId,
  shouldStore: (result) => result.statusCode < 500,
});
export const keepsEvent: Equal<Parameters<typeof wrapped>[0], APIGatewayProxyEventV2> = true;
export const keepsResult: Equal<ReturnType<typeof wrapped>, Promise<Result>> = true;
export const sameTypes: [typeof handler, APIGatewayProxyHandler, APIGatewayProxyHandlerV2] = [
  wrapped,
  wrap(restHandler),
  wrap(httpHandler),
];
export const inferred: APIGatewayProxyHandlerV2 = wrap(async (event) => ({
  statusCode: 200,
  body: event.rawPath,
}));
export const committed: Promise<Result> = commit(context, [{ Put: { TableName: 't', Item: { a: 1 } } }], {
  statusCode: 201,
  body: '',
});

export const chains: (typeof handler)[] = [
  middy(handler).use(idempotency()),
  middy6(handler).use(idempotency({ org: (event) => event.requestContext.accountId })),
  middy5(handler).use(idempotency({ org: (event: APIGatewayProxyEventV2) => event.rawPath })),
  middy(wrap(handler)),
  wrap(middy(handler)),
];
wrap(middy(handler).use(jsonBodyParser()));
wrap(handler, { client: new DynamoDBClient({}) });
wrap(handler, { client: DynamoDBDocumentClient.from(new DynamoDBClient({})) });
serve({ 'POST /a': wrapped, 'POST /b': httpHandler, 'POST /c': middy(handler) });

// @ts-expect-error: a wrapped handler is not a chain.
wrap(middy(handler)).use(idempotency());
// @ts-expect-error: the event is typed.
wrap(handler, { org: (event) => event.tenant });
// @ts-expect-error: there is no such option.
idempotency({ ttl: 60 });
// @ts-expect-error: there is no such mode.
idempotency({ concurrency: 'queue' });
// @ts-expect-error: a write needs its table.
commit(context, [{ Put: { Item: {} } }], null);

declare const keyOf: (owner: string) => Promise<Uint8Array>;
wrap(handler, { encryptWith: Buffer.alloc(32) });
wrap(handler, { encryptWith: ['none', process.env.KEY, null] });
idempotency({ encryptWith: async ({ org, key }) => [await keyOf(org), await keyOf(key)] });
once((id: string) => id, { name: 'job', key: (id) => id, encryptWith: ({ name }) => keyOf(name) });
// @ts-expect-error: a request has no name.
wrap(handler, { encryptWith: ({ name }) => keyOf(name) });
// @ts-expect-error: a call of once has no org.
once((id: string) => id, { name: 'job', key: (id) => id, encryptWith: ({ org }) => keyOf(org) });
// @ts-expect-error: the function must give a key.
wrap(handler, { encryptWith: () => process.env.KEY });
