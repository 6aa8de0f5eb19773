import type { RequestListener, ServerResponse } from 'node:http';
import { idempotency } from '../../lambda/express.ts';
import { type Reply, SMALL } from '../workload.ts';
import { checkOrder, type Framework, type Guard, requireOutside } from './framework.ts';

interface Response extends ServerResponse {
  status(code: number): this;
  set(headers: object): this;
  send(body: string): void;
}

interface App extends RequestListener {
  use(middleware: unknown): void;
  post(path: string, route: (req: { body: unknown }, res: Response) => Promise<void>): this;
}

function appOf(work: () => Promise<Reply>, guard?: Guard): App {
  const express = requireOutside('express');
  const app: App = express();
  if (guard) app.use(idempotency(guard));
  app.use(express.json());
  return app.post('/orders', async (req, res) => {
    checkOrder(req.body);
    const { body, headers } = await work();
    res.status(201).set(headers).send(body);
  });
}

export const express: Framework = {
  onLambda: (work, guard) => requireOutside('serverless-http')(appOf(work, guard)),
  onServer: (work, guard, pause) =>
    appOf(work, guard)
      .post('/mid-route', async (_req, res) => {
        await pause(res);
        res.status(201).send(SMALL.body);
      })
      .post('/mid-stream', async (_req, res) => {
        res.write(SMALL.body);
        await pause(res);
        res.end(SMALL.body);
      }),
};
