// Serves an app with @hono/node-server as it comes, sends each route a request twice, and prints what came back.
import { randomUUID } from 'node:crypto';
import { serve } from '@hono/node-server';
import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { Hono } from 'hono';
import { streamSSE } from 'hono/streaming';
import { idempotency } from '../../../lambda/hono.ts';

const routes = {
  text: async (c) => c.text(await c.req.text()),
  raw: async (c) => new Response(await c.req.raw.text()),
  json: async (c) => c.json([await c.req.text()], 201),
  empty: (c) => c.json({}, 204),
  oneEvent: (c) => streamSSE(c, (sse) => sse.writeSSE({ data: '1' })),
  direct(c) {
    c.env.outgoing.end('by hand');
    return RESPONSE_ALREADY_SENT;
  },
  events: (c) =>
    streamSSE(c, async (sse) => {
      await sse.writeSSE({ data: '1' });
      await sse.sleep(5);
      await sse.writeSSE({ data: '2' });
    }),
};
const app = new Hono().post('/:name', idempotency({ org: 'acme' }), (c) => routes[c.req.param('name')](c));

serve({ fetch: app.fetch, hostname: '127.0.0.1', port: 0 }, async ({ port }) => {
  const seen = {};
  for (const name of Object.keys(routes)) {
    const init = { method: 'POST', body: 'sent', headers: { 'Idempotency-Key': randomUUID() } };
    const send = async () => {
      const response = await fetch(`http://127.0.0.1:${port}/${name}`, init);
      const { headers } = response;
      return {
        type: headers.get('content-type'),
        body: await response.text(),
        isReplay: headers.has('idempotent-replayed'),
      };
    };
    seen[name] = [await send(), await send()];
  }
  process.stdout.write(JSON.stringify(seen), () => process.exit());
});
