// Compiled, not run: the types of a streaming handler. It imports only what a project on TypeScript 4.9 has.
import 'middy-idempotency-key/awslambda';
import type { APIGatewayProxyEvent, Context, StreamifyHandler } from 'aws-lambda';
import { type IdempotencyOptions, step, wrap } from 'middy-idempotency-key';
import { serve } from 'middy-idempotency-key/local';
import { callStreaming, testContext } from 'middy-idempotency-key/testing';

declare const typed: StreamifyHandler<APIGatewayProxyEvent, void>;

export const same: StreamifyHandler<APIGatewayProxyEvent, void> = wrap(typed, {
  org: (event) => event.requestContext.accountId,
  shouldStore: ({ statusCode, body }) => statusCode === 200 && body.endsWith('[DONE]'),
  storeAs: (response) => ({ ...response, headers: { 'Content-Type': response.headers['Content-Type'] } }),
});

export const inline = wrap(
  awslambda.streamifyResponse(async (event: APIGatewayProxyEvent, stream, context) => {
    stream.setContentType('text/plain');
    stream.end(await step(context, 'ask', (ctx) => ctx.functionName + event.path));
  }),
  { shouldStore: ({ body }) => body.length > 0 },
);
export const isStreaming: StreamifyHandler<APIGatewayProxyEvent, void> = inline;

export const inferred: StreamifyHandler<APIGatewayProxyEvent> = wrap(
  awslambda.streamifyResponse(async (event, stream) => void stream.end(event.path)),
);

// @ts-expect-error: the event is typed.
wrap(typed, { org: (event) => event.tenant });
// @ts-expect-error: so is the response.
wrap(typed, { shouldStore: (response) => response.text === '' });

serve({ 'POST /chat': inline });
export const body: Promise<string> = callStreaming(inline, {}, testContext()).then(
  (response) => response.body,
);

// A buffered handler is not taken for a streaming one, however its second parameter is typed.
wrap(async (_event, context) => context.awsRequestId, { shouldStore: (id) => id?.trim() !== '' });
// biome-ignore lint/suspicious/noExplicitAny: as users write it.
wrap(async (_event: unknown, _context: any) => 1, { shouldStore: (count) => count > 0 })({});
wrap<string, number>(async () => 1, { shouldStore: (count) => count > 0 })('');
export function protect<TEvent, TResult, TContext extends Context>(
  handler: (event: TEvent, context: TContext) => Promise<TResult>,
  options: IdempotencyOptions<TEvent, TResult>,
): (event: TEvent, context: TContext) => Promise<TResult> {
  return wrap(handler, options);
}
