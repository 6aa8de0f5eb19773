import type { ServerResponse } from 'node:http';
import { Hono } from 'hono';
import { handle } from 'hono/aws-lambda';
import { streamText } from 'hono/streaming';
import { idempotency } from '../../lambda/hono.ts';
import { type Handler, type Reply, SMALL } from '../workload.ts';
import { checkOrder, type Framework, type Guard, requireOutside } from './framework.ts';

function appOf(work: () => Promise<Reply>, guard?: Guard) {
  const app = new Hono<{ Bindings: { outgoing: ServerResponse } }>();
  if (guard) app.use(idempotency(guard));
  return app.post('/orders', async (c) => {
    checkOrder(await c.req.json());
    const { body, headers } = await work();
    return c.body(body, 201, headers);
  });
}

export const hono: Framework = {
  onLambda: (work, guard) => handle(appOf(work, guard)) as unknown as Handler,
  onServer(work, guard, pause) {
    const app = appOf(work, guard)
      .post('/mid-route', async (c) => {
        await pause(c.env.outgoing);
        return c.text(SMALL.body, 201);
      })
      .post('/mid-stream', (c) =>
        streamText(c, async (stream) => {
          await stream.write(SMALL.body);
          await pause(c.env.outgoing);
          await stream.write(SMALL.body);
        }),
      );
    return requireOutside('@hono/node-server').getRequestListener(app.fetch);
  },
};
