// The middleware's types in Hono, and under both versions of Express's.
import express from 'express';
import express4 from 'express4';
import { type Context, Hono } from 'hono';
import { hc, type InferResponseType } from 'hono/client';
import { downstreamKey, step } from 'middy-idempotency-key';
import { idempotency as forExpress } from 'middy-idempotency-key/express';
import { idempotency } from 'middy-idempotency-key/hono';

type Env = { Variables: { tenant: { id: string } } };

const routes = new Hono<Env>()
  .use(idempotency({ org: (c: Context<Env>) => c.get('tenant').id }))
  // @ts-expect-error The route's Env reaches org, and its tenant has no name.
  .post('/typo', idempotency<Env>({ org: (c) => c.get('tenant').name }), (c) => c.text('no'))
  .post('/payments/:id', idempotency({ org: (c) => c.var.tenant.id, leaseSeconds: 30 }), async (c) => {
    const left: number | undefined = c.get('idempotency').getRemainingTimeInMillis?.();
    const id = await step(c.get('idempotency'), 'charge', (ctx) => downstreamKey(ctx, c.req.param('id')));
    // @ts-expect-error The route keeps its Env.
    c.get('tenant').name;
    return c.json({ id, left }, 201);
  });

const pay = hc<typeof routes>('/').payments[':id'].$post;
export const paid: InferResponseType<typeof pay, 201>['id'] = 'text';
// @ts-expect-error The RPC client knows that the id is text.
export const mistyped: InferResponseType<typeof pay, 201>['id'] = 7;

// @ts-expect-error There is no default for org.
idempotency({ required: true });
// @ts-expect-error A mode with no claim.
forExpress({ org: 'a', concurrency: 'race' });
forExpress({ org: 'a', shouldStore: ({ statusCode, body }) => statusCode < 300 && body.endsWith('.') });

express().post('/a/:id', forExpress({ org: (req) => req.hostname }), (req, res) => {
  res.send(downstreamKey(req.idempotency, String(req.params.id)) + req.idempotency.awsRequestId?.trim());
});
express4().post('/a/:id', forExpress({ org: (req) => req.hostname }), (req, res) => {
  res.send(downstreamKey(req.idempotency, req.params.id ?? '') + req.idempotency.awsRequestId?.trim());
});
// @ts-expect-error A request has no such field.
express().post('/b', forExpress({ org: (req: express.Request) => req.tenant }));
