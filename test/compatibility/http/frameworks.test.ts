import { randomUUID } from 'node:crypto';
import { Router } from '@aws-lambda-powertools/event-handler/http';
import awsLambdaFastify from '@fastify/aws-lambda';
import { describe, expect, test } from '@jest/globals';
import express from 'express';
import fastify from 'fastify';
import { Hono } from 'hono';
import { handle } from 'hono/aws-lambda';
import serverless from 'serverless-http';
import { commit, step, wrap } from '../../../lambda/wrap.ts';
import { effect, effectsOf } from '../../support/effects.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, operation, replayOf } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';

const logged = captureLogs();

function request(key) {
  const built = event(key, { headers: { 'Content-Type': 'application/json', Host: 'shop.example' } });
  built.requestContext.domainName = 'shop.example';
  return built;
}
const replayed = (response) => replayOf({ ...response, cookies: undefined });

/** Each gives an adapter's handler, whose one route sends as JSON what `route(event, context)` gives. */
const ROUTERS = {
  Express: (route) =>
    serverless(
      express()
        .use(express.json())
        .post('/refunds', async ({ apiGateway }, response) =>
          response.json(await route(apiGateway.event, apiGateway.context)),
        ),
    ),
  Fastify: (route) =>
    awsLambdaFastify(
      fastify().post('/refunds', ({ awsLambda }) => route(awsLambda.event, awsLambda.context)),
    ),
  Hono: (route) =>
    handle(new Hono().post('/refunds', async (c) => c.json(await route(c.env.event, c.env.lambdaContext)))),
  "Powertools' router": (route) => {
    const router = new Router();
    router.post('/refunds', ({ event, context }) => route(event, context));
    return (event, context) => router.resolve(event, context);
  },
};

describe.each(Object.entries(ROUTERS))('%s inside wrap', (_, routerOf) => {
  test('runs a route that has wrap too, once for each key, also on a warm instance', async () => {
    const ops = [operation(), operation()];
    const route = wrap(
      ({ headers }, context) => {
        const op = ops.find(({ key }) => key === headers['idempotency-key']);
        return step(context, 'refund', (ctx) => commit(ctx, [effect(op, ++op.runs)], { key: op.key }));
      },
      { waitMs: 0 },
    );
    const handler = wrap(routerOf(route));
    for (const op of ops) {
      const first = await handler(request(op.key), context());
      expect([first.statusCode, JSON.parse(first.body)]).toEqual([200, { key: op.key }]);
      expect(await handler(request(op.key), context())).toEqual(replayed(first));
      expect(await effectsOf(op)).toEqual(['1']);
    }
  });

  test("gives a step's 503 to the caller, though the framework has made a 500 of it", async () => {
    const op = operation();
    await withProxy(async (proxy) => {
      const route = (_event, context) => {
        if (op.runs++ === 0) proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
        return step(context, 'refund', (ctx) => commit(ctx, [effect(op, op.runs)], {}));
      };
      const send = () => wrap(routerOf(route), { client: proxy.client })(request(op.key), context());
      expect([(await send()).statusCode, (await send()).statusCode]).toEqual([503, 200]);
    });
    expect(await effectsOf(op)).toEqual(['2']);
  });
});

describe('an Express route that commits', () => {
  const DIFFERS = 'differs from what was committed';
  const warningsOf = (op) => logged(op.key).filter((line) => line.includes(DIFFERS));

  /** `within` calls its function with the context to commit on. */
  function sender(op, within) {
    const app = express().post('/refunds', async ({ apiGateway }, response) => {
      const refund = await within(apiGateway.context, (ctx) =>
        commit(ctx, [effect(op, ++op.runs)], { id: randomUUID(), at: new Date() }),
      );
      response.status(201).location(`/refunds/${refund.id}`).json(refund);
    });
    return (options) => wrap(serverless(app), options)(request(op.key), context());
  }

  test('in a step gives one status, headers and body: first, after its record was lost, and on a replay', async () => {
    const op = operation();
    const send = sender(op, (context, run) => step(context, 'refund', run));
    await withProxy(async (proxy) => {
      proxy.fail('record', () => errorReply(400, 'AccessDeniedException'), Infinity);
      const first = await send({ client: proxy.client });
      expect([first.statusCode, await op.state()]).toEqual([201, 'running']);
      await op.endLease();
      expect([await send(), await send()]).toEqual([first, replayed(first)]);
    });
    expect([await effectsOf(op), warningsOf(op)]).toEqual([['1'], []]);
  });

  test('with no step replays the bare value, and the log says what to do', async () => {
    const op = operation();
    const send = sender(op, (context, run) => run(context));
    const first = await send();
    expect([first.statusCode, await send()]).toEqual([201, JSON.parse(first.body)]);
    expect(warningsOf(op)).toEqual([expect.stringContaining('commit inside a step')]);
  });
});
