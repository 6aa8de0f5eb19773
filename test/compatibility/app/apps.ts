// One small app, built with each framework and served on a real socket.
import { randomUUID } from 'node:crypto';
import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { afterAll } from '@jest/globals';
import express5 from 'express';
import express4 from 'express4';
import { Hono as Hono4 } from 'hono';
import { Hono as Hono5 } from 'hono5';
import { idempotency as forExpress } from '../../../lambda/express.ts';
import { idempotency as forHono } from '../../../lambda/hono.ts';
import { listen } from '../../../local/listen.ts';
import { client, operation } from '../../support/harness.ts';

export const BODY = '{"cents":500}';
export const EXPRESSES = [
  ['Express 4', express4],
  ['Express 5', express5],
];

const servers = [];
afterAll(() => {
  for (const server of servers) server.close().closeAllConnections();
});

/** An `operation` whose `options` suit the middleware, and whose `serve` gives a function that sends it. */
export function appOperation() {
  const op = operation();
  op.options = (more) => ({
    org: 'acme',
    client,
    onOutcome: (outcome) => op.outcomes.push(outcome),
    ...more,
  });
  op.init = ({ headers, key = op.key, ...rest } = {}) => ({
    method: 'POST',
    body: BODY,
    redirect: 'manual',
    headers: {
      ...(key !== null && { 'Idempotency-Key': key }),
      'Content-Type': 'application/json',
      ...headers,
    },
    ...rest,
  });
  op.serve = async (app) => {
    const server = createServer(
      app.fetch ? getRequestListener(app.fetch, { overrideGlobalObjects: false }) : app,
    );
    servers.push(server);
    const port = await listen(server, 0);
    const start = ({ path = '/refunds', ...rest } = {}) =>
      fetch(`http://127.0.0.1:${port}${path}`, op.init(rest));
    const connections = () => new Promise((resolve) => server.getConnections((_, count) => resolve(count)));
    return Object.assign((request) => start(request).then(read), { start, port, server, connections });
  };
  return op;
}

export async function read(response) {
  const bytes = Buffer.from(await response.arrayBuffer());
  const { status, headers } = response;
  const isReplay = headers.get('idempotent-replayed') === 'true';
  return {
    status,
    isReplay,
    bytes,
    body: String(bytes),
    headers: Object.fromEntries(headers),
    cookies: headers.getSetCookie(),
  };
}

export const refusalOf = ({ status, body }) => [status, JSON.parse(body).error.code];
export const created = () => ({ status: 201, body: randomUUID() });

// `route({ context, text })` gives `{ status, headers, body }`, where `headers` is a list of pairs, and `body` may be an
// async iterable. `outer(header)` stands before the guards: it gives headers to set, and may give a status to end with.
// `guards` are options, or a middleware. `parser` reads JSON before the guards. An error's `status` is answered.
const honoApp =
  (Hono) =>
  ({ route, guards, outer, parser }) => {
    const app = new Hono();
    app.use(async (c, next) => {
      const { status, headers = [] } = (await outer?.((name) => c.req.header(name))) ?? {};
      for (const [name, value] of headers) c.header(name, value, { append: true });
      if (parser) await c.req.json();
      return status ? c.body(null, status) : next();
    });
    app.all('*', ...guards, async (c) => {
      const {
        status,
        headers = [],
        body,
      } = await route({ context: c.get('idempotency'), text: () => c.req.text() });
      for (const [name, value] of headers) c.header(name, value, { append: name === 'Set-Cookie' });
      return c.body(
        body?.[Symbol.asyncIterator] ? ReadableStream.from(bytesOf(body)) : (body ?? null),
        status,
      );
    });
    return app.onError((error, c) => c.text(error.message, error.status ?? 500));
  };

async function* bytesOf(chunks) {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

const expressApp =
  (express) =>
  ({ route, guards, outer, parser }) => {
    const app = express();
    app.use(async (req, res, next) => {
      const { status, headers = [] } = (await outer?.((name) => req.get(name))) ?? {};
      for (const [name, value] of headers) res.appendHeader(name, value);
      status ? res.status(status).end() : next();
    });
    const verify = (req, _res, bytes) => Object.assign(req, { rawBody: bytes });
    if (parser) app.use(express.json({ verify }));
    app.use(...guards, express.text({ type: () => true, limit: '20mb' }), async (req, res, next) => {
      try {
        const text = async () =>
          parser ? JSON.stringify(req.body) : typeof req.body === 'string' ? req.body : '';
        const { status, headers = [], body } = await route({ context: req.idempotency, text });
        res.status(status);
        for (const [name, value] of headers)
          res[name === 'Set-Cookie' ? 'appendHeader' : 'setHeader'](name, value);
        if (!body?.[Symbol.asyncIterator]) return res.end(body);
        for await (const chunk of body)
          if (!res.write(chunk) && !res.destroyed) await new Promise((resolve) => res.once('drain', resolve));
        res.end();
      } catch (error) {
        next(error);
      }
    });
    return app.use((error, _req, res, _next) => res.status(error.status ?? 500).send(error.message));
  };

export const FRAMEWORKS = [
  ['Hono 4', { idempotency: forHono, build: honoApp(Hono4) }],
  ['Hono 5', { idempotency: forHono, build: honoApp(Hono5) }],
  ...EXPRESSES.map(([name, express]) => [name, { idempotency: forExpress, build: expressApp(express) }]),
];

/** Serves a new instance of the app. `route` gets the run's number too. */
export function instanceOf(
  { idempotency, build },
  op,
  route = created,
  { outer, parser, guards, ...options } = {},
) {
  const counted = (io) => route({ ...io, run: ++op.runs });
  return op.serve(
    build({ route: counted, outer, parser, guards: guards ?? [idempotency(op.options(options))] }),
  );
}

/** A place at which a route waits: `reached` resolves when it gets there, and `open` lets it go on. */
export function gate() {
  const [reached, opened] = [Promise.withResolvers(), Promise.withResolvers()];
  const pass = () => {
    reached.resolve();
    return opened.promise;
  };
  return { pass, reached: reached.promise, open: opened.resolve };
}

/** Gives the text of a streamed response's next chunk, or `undefined` at its end. */
export function chunksOf(response) {
  const reader = response.body.getReader();
  return () => reader.read().then(({ value }) => value && String(Buffer.from(value)));
}
