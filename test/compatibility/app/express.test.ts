// What is particular to Express: its many ways to answer, its usual middleware, and a route that sees a disconnect.
import { createReadStream, readFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { describe, expect, test } from '@jest/globals';
import compression from 'compression';
import timeout from 'connect-timeout';
import cors from 'cors';
import session from 'express-session';
import helmet from 'helmet';
import multer from 'multer';
import supertest from 'supertest';
import { idempotency } from '../../../lambda/express.ts';
import { step } from '../../../lambda/wrap.ts';
import { captureLogs, IN_PROGRESS, REUSED, UNAVAILABLE, until } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { appOperation, BODY, chunksOf, EXPRESSES, gate, refusalOf } from './apps.ts';

captureLogs();
const FILE = fileURLToPath(new URL('../../../package-lock.json', import.meta.url));
const LONG = 'a'.repeat(2000);
const fail = (status) => Object.assign(new Error('it failed'), { status });

describe.each(EXPRESSES)('%s', (_, express) => {
  /** `arrange(guard)` gives the middleware in their order. With no guard, it is the app as it would be without. */
  async function setUp(route, arrange = (guard) => [guard], options = {}) {
    const op = appOperation();
    const app = express().set('env', 'test');
    app.post('/refunds', ...arrange(idempotency(op.options(options))), (req, res, next) => {
      op.runs++;
      Promise.resolve(route(req, res, next)).catch(next);
    });
    return { op, app, send: await op.serve(app) };
  }

  const WAYS = {
    json: (_req, res) => res.status(201).json({ name: 'Zoë' }),
    send: (_req, res) => res.send(Buffer.from([0xff, 0])),
    'end with nothing': (_req, res) => res.end(),
    'end with an encoding': (_req, res) => res.end('c3a9', 'hex'),
    'write and end in one turn': (_req, res) => res.write('one') && res.end('two'),
    'writeHead with an object': (_req, res) => res.writeHead(202, 'Taken', { 'X-A': '1' }).end('a'),
    'writeHead with a flat list': (_req, res) => res.writeHead(202, ['X-A', '1', 'X-B', '2']).end('a'),
    sendStatus: (_req, res) => res.sendStatus(204),
    redirect: (_req, res) => res.redirect(303, '/refunds/1'),
    sendFile: (_req, res) => res.sendFile(FILE, { dotfiles: 'allow' }),
    pipe: (_req, res) => createReadStream(FILE).pipe(res.type('json')),
    pipeline: (_req, res) => pipeline(createReadStream(FILE), res),
    flushHeaders: async (_req, res) => {
      res.set('Content-Type', 'text/event-stream').flushHeaders();
      for (const data of [1, 2])
        await sleep(5).then(() => new Promise((sent) => res.write(`data: ${data}\n\n`, sent)));
      res.end();
    },
    'next(error)': (_req, _res, next) => next(Object.assign(fail(422), { stack: 'it failed' })),
    'two answers': (_req, res) => res.status(201).json(1).status(400).json(2),
    'an answer and then an error': (_req, res, next) => res.status(201).json(1) && next(fail(500)),
  };

  test.each(Object.keys(WAYS))('%s gives what it gives with no middleware, and is replayed', async (way) => {
    const partsOf = ({ status, bytes, headers }) => {
      const {
        date,
        connection,
        'keep-alive': _,
        'transfer-encoding': __,
        'content-length': ___,
        'idempotent-replayed': ____,
        ...rest
      } = headers;
      return [status, bytes.toString('base64'), rest];
    };
    const plain = await (await setUp(WAYS[way], () => [])).send();
    const { op, send } = await setUp(WAYS[way]);
    const close = { headers: { Connection: 'close' } };
    const [first, again] = [await send(close), await send(close)];
    expect([partsOf(first), partsOf(again), again.isReplay, op.runs]).toEqual([
      partsOf(plain),
      partsOf(plain),
      true,
      1,
    ]);
  });

  test('writeHead keeps each value of a name that its list repeats', async () => {
    const { send } = await setUp((_req, res) =>
      res
        .set('X-A', '0')
        .writeHead(200, [
          ['X-A', '1'],
          ['x-a', '2'],
        ])
        .end(),
    );
    expect([await send(), await send()].map(({ headers }) => headers['x-a'])).toEqual(['1, 2', '1, 2']);
  });

  test("once it has answered, the route sees a response that has ended, and end's callback follows the record", async () => {
    const seen = Promise.withResolvers();
    const { op, send } = await setUp((_req, res) => {
      res.end('a', () => seen.resolve([...flags, op.kinds()]));
      const flags = [res.headersSent, res.writableEnded];
    });
    await send();
    expect(await seen.promise).toEqual([true, true, ['ran']]);
  });

  test('a step that waits for its pipeline to the response is not kept waiting for the record', async () => {
    const { send } = await setUp((req, res) =>
      step(req.idempotency, 'send', () => pipeline(createReadStream(FILE), res)),
    );
    const whole = readFileSync(FILE, 'utf8');
    expect([await send(), await send()].map(({ body, isReplay }) => [body === whole, isReplay])).toEqual([
      [true, false],
      [true, true],
    ]);
  });

  test.each([
    ['a stream', Readable.from],
    ['a generator', (chunks) => chunks],
  ])('a step that pipes %s finishes although its sibling has failed the route', async (_, sourceOf) => {
    const [started, seen] = [gate(), []];
    async function* answer() {
      await started.pass();
      for (let chunk = 0; chunk < 50; chunk++) yield LONG;
    }
    const route = (req, res) =>
      Promise.all([
        step(req.idempotency, 'ask', () =>
          pipeline(sourceOf(answer()), res).then(() => seen.push('finished')),
        ),
        step(req.idempotency, 'bill', () => started.reached.then(() => Promise.reject(fail(500)))),
      ]);
    const { app, send } = await setUp(route);
    app.use((_error, _req, res, _next) => started.open(res.status(500).json('failed')));
    expect([await send(), seen]).toMatchObject([{ status: 500, body: '"failed"' }, ['finished']]);
  });

  test("after flushHeaders, a step's refusal still takes the stream's place", () =>
    withProxy(async (proxy) => {
      const route = (req, res) => {
        res.writeHead(200, { 'Content-Type': 'text/event-stream' }).flushHeaders();
        proxy.fail('claim', () => errorReply(400, 'AccessDeniedException'));
        return step(req.idempotency, 'ask', () => 1);
      };
      expect(refusalOf(await (await setUp(route, undefined, { client: proxy.client })).send())).toEqual(
        UNAVAILABLE,
      );
    }));

  describe('a stream', () => {
    const begun = (rest) => async (req, res, next) => {
      res.write('one');
      await sleep(10);
      await rest(req, res, next);
    };

    test.each([
      [
        'whose source errors before its first chunk',
        (_req, res) => pipeline(Readable.from([Promise.reject(fail(500))]), res),
      ],
      [
        'that is short of its length in its first turn',
        (_req, res) => res.set({ 'Content-Length': '9', Connection: 'close' }).write('one') && res.end(),
      ],
      ['whose status changes', begun((_req, res) => res.status(500).end())],
      ['whose status changes in its first turn', (_req, res) => res.write('one') && res.status(500).end()],
      [
        'that misses its Content-Length',
        (req, res) => begun(() => res.end())(req, res.set({ 'Content-Length': '9', Connection: 'close' })),
      ],
    ])('%s has failed', async (_, route) => {
      const { op, send } = await setUp(route);
      await send().catch(() => {});
      await until(() => op.outcomes.length === 1);
      expect([op.kinds(), await op.item()]).toEqual([['freed'], undefined]);
    });

    test('that is cut by an error after the headers counts as a crash', async () => {
      const route = begun((_req, _res, next) => next(fail(500)));
      const { send } = await setUp(route, undefined, { waitMs: 0 });
      await expect(send()).rejects.toThrow();
      expect(refusalOf(await send())).toEqual(IN_PROGRESS);
    });

    test.each([
      ['after a chunk', (res) => res.write('one'), {}],
      ['before any chunk', (res) => res.flushHeaders(), {}],
      [
        'with no end marker',
        (res) => res.write('one'),
        { shouldStore: ({ body }) => body.endsWith('[DONE]') },
      ],
      ['after its head alone', (res) => res.writeHead(200), {}],
      ['short of its length', (res) => res.set('Content-Length', '9').write('one'), {}],
    ])('that the route ends when its caller leaves, %s, keeps its claim', async (_, begin, options) => {
      const started = gate();
      const route = (_req, res) => {
        res.on('close', () => res.end());
        begin(res);
        sleep(10).then(started.pass);
      };
      const { op, send } = await setUp(route, undefined, options);
      const controller = new AbortController();
      send({ signal: controller.signal }).catch(() => {});
      await started.reached;
      controller.abort();
      await until(() => op.outcomes.length === 1);
      expect([op.kinds(), await op.state()]).toEqual([['unrecorded'], 'running']);
    });

    test.each([
      ['some rows', (res) => res.write('id,total\n')],
      ['nothing', () => {}],
    ])('that the route destroys after %s and then ends is not stored', async (_, begin) => {
      const { op, send } = await setUp((_req, res) => {
        begin(res);
        res.destroy(fail(500)).end();
      });
      await send().catch(() => {});
      await until(() => op.outcomes.length === 1);
      expect(await op.state()).toBe('running');
    });

    test('that middleware further out cannot send breaks its connection and not the process', async () => {
      const route = (req, res) =>
        begun(() => res.end())(req, Object.assign(res, { statusMessage: 'bad\ntext' }));
      const { op, send } = await setUp(route);
      await expect(send()).rejects.toThrow();
      await until(() => op.outcomes.length === 1);
      expect(await op.state()).toBe('running');
    });

    test("tells write's callback that the caller has gone", async () => {
      const error = Promise.withResolvers();
      const route = async (_req, res) => {
        let lost;
        while (!lost) lost = await new Promise((resolve) => res.write(LONG, resolve));
        error.resolve(lost.code);
      };
      await (await (await setUp(route)).send.start()).body.cancel();
      expect(await error.promise).toBe('ERR_STREAM_DESTROYED');
    });

    test('is flushed through compression as it comes', async () => {
      const middle = gate();
      const route = async (_req, res) => {
        res.type('text/event-stream').write('data: 1\n\n');
        res.flush();
        await middle.pass();
        res.end();
      };
      const { send } = await setUp(route, (guard) => [compression(), guard]);
      const response = await send.start();
      expect([response.headers.get('content-encoding'), await chunksOf(response)()]).toEqual([
        'gzip',
        'data: 1\n\n',
      ]);
      middle.open();
    });
  });

  describe.each([
    ['before', (other) => (guard) => [other, guard]],
    ['after', (other) => (guard) => [guard, other]],
  ])('%s the middleware', (order, beside) => {
    const verify = (req, _res, bytes) => Object.assign(req, { rawBody: bytes });
    const FORM = { body: 'cents=500', headers: { 'Content-Type': 'application/x-www-form-urlencoded' } };

    test.each([
      ['json', express.json({ verify }), {}, '{"cents":500}'],
      ['urlencoded', express.urlencoded({ extended: false, verify }), FORM, '{"cents":"500"}'],
      ['raw', express.raw({ type: '*/*' }), {}, JSON.stringify(Buffer.from(BODY))],
    ])('express.%s gives the route its body', async (_, parser, request, parsed) => {
      const { send } = await setUp((req, res) => res.json(req.body), beside(parser));
      expect([await send(request), await send(request)]).toMatchObject([
        { body: parsed },
        { body: parsed, isReplay: true },
      ]);
      expect(refusalOf(await send({ ...request, body: '{}' }))).toEqual(REUSED);
    });

    test.each([
      ['express.json with no verify', express.json(), () => ({})],
      [
        'multer',
        multer().single('scan'),
        () => {
          const body = new FormData();
          body.set('scan', new File([LONG], 'scan.txt'));
          const { headers, body: stream } = new Response(body);
          return { body: stream, duplex: 'half', headers: { 'Content-Type': headers.get('content-type') } };
        },
      ],
    ])(
      `%s ${order === 'before' ? 'is a setup error that names the fixes' : 'works'}`,
      async (_, parser, request) => {
        const { op, send } = await setUp(
          (req, res) => res.json(req.file?.size ?? req.body.cents * 4),
          beside(parser),
        );
        const answers = [await send(request()), await send(request())];
        if (order === 'after')
          expect(answers).toMatchObject([{ body: '2000' }, { body: '2000', isReplay: true }]);
        else
          expect([answers[0].body, op.runs]).toEqual([
            expect.stringMatching(/before the parser.*rawBody.*fingerprint/),
            0,
          ]);
      },
    );

    test('compression gives a body that the caller can read', async () => {
      const { send } = await setUp((_req, res) => res.send(LONG), beside(compression()));
      const answers = [await send(), await send({ headers: { 'Accept-Encoding': 'identity' } })];
      expect(answers.map(({ body, headers }) => [body, headers['content-encoding']])).toEqual([
        [LONG, 'gzip'],
        [LONG, order === 'before' ? undefined : 'gzip'],
      ]);
    });

    test("helmet's headers are on the replay", async () => {
      const { send } = await setUp((_req, res) => res.send('ok'), beside(helmet()));
      await send();
      expect((await send()).headers).toMatchObject({
        'x-frame-options': 'SAMEORIGIN',
        'idempotent-replayed': 'true',
      });
    });

    test("cors never gives a replay the first caller's origin", async () => {
      const { send } = await setUp((_req, res) => res.send('ok'), beside(cors({ origin: true })));
      await send({ headers: { Origin: 'https://a.example' } });
      const { headers } = await send({ headers: { Origin: 'https://b.example' } });
      expect(headers['access-control-allow-origin']).toBe(
        order === 'before' ? 'https://b.example' : undefined,
      );
    });

    test('express-session gives its cookie to the first caller alone', async () => {
      const route = (req, res) => res.json(Object.assign(req.session, { cart: 1 }).cart + 10);
      const { send } = await setUp(
        route,
        beside(session({ secret: 'test', resave: false, saveUninitialized: false })),
      );
      expect([await send(), await send()]).toMatchObject([
        { body: '11', cookies: [expect.stringContaining('connect.sid')] },
        { body: '11', cookies: [], isReplay: true },
      ]);
    });

    test("connect-timeout's 503 keeps the claim and stops the steps", async () => {
      const [working, late] = [gate(), Promise.withResolvers()];
      const route = async (req, res) => {
        // Its timer would race with the database.
        req.emit('timeout', 1);
        Object.assign(req, { timedout: true });
        await working.pass();
        late.resolve(await step(req.idempotency, 'late', () => 'ran').catch(({ code }) => code));
        if (!res.headersSent) res.send('done');
      };
      const { op, send } = await setUp(route, beside(timeout('60s')), { waitMs: 0 });
      expect((await send()).status).toBe(503);
      working.open();
      expect([await late.promise, refusalOf(await send()), op.runs]).toEqual([
        'idempotency_step_not_started',
        IN_PROGRESS,
        1,
      ]);
    });
  });

  test('a request that connect-timeout answers before it has the key does not run', () =>
    withProxy(async (proxy) => {
      const claiming = gate();
      proxy.fail('claim', (call) => claiming.pass().then(call.deliver));
      const { op, send } = await setUp(
        (_req, res) => res.end(),
        (guard) => [timeout('50ms'), guard],
        { client: proxy.client },
      );
      expect((await send()).status).toBe(503);
      claiming.open();
      await until(() => op.outcomes.length === 1);
      expect([op.runs, await op.item()]).toEqual([0, undefined]);
    }));

  test('a router is guarded under its whole path, in supertest too', async () => {
    const op = appOperation();
    const router = express
      .Router()
      .post('/refunds', idempotency(op.options()), (_req, res) => res.json(++op.runs));
    const app = express().use('/v1', router).use('/v2', router);
    const send = (path) => supertest(app).post(path).set('Idempotency-Key', op.key).send({ cents: 500 });
    expect([await send('/v1/refunds'), await send('/v1/refunds'), await send('/v2/refunds')]).toMatchObject([
      { body: 1 },
      { body: 1 },
      { status: 409 },
    ]);
  });

  test("a duplicate whose middleware runs in the first request's call chain leaves that request alone", async () => {
    const [arrived, queue] = [gate(), []];
    // As a pool that takes callbacks does.
    const pooled = (req, _res, next) => (req.headers['x-second'] ? arrived.pass(queue.push(next)) : next());
    const route = async (_req, res) => {
      second = send({ headers: { 'x-second': 'yes' } });
      await arrived.reached;
      queue.pop()();
      await sleep(20);
      res.json('once');
    };
    let second;
    const { op, send } = await setUp(route, (guard) => [pooled, guard]);
    expect([(await send()).status, (await second).isReplay, op.runs]).toEqual([200, true, 1]);
  });
});
