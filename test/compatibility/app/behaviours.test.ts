// What the middleware does in every framework.
import { randomBytes } from 'node:crypto';
import { connect } from 'node:net';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, jest, test } from '@jest/globals';
import { oncePkOf, stepPkOf } from '../../../lambda/idempotency/store/keys.ts';
import { commit, downstreamKey, once, step } from '../../../lambda/wrap.ts';
import { effect, effectsOf } from '../../support/effects.ts';
import {
  captureLogs,
  client,
  GONE,
  getItem,
  IN_PROGRESS,
  REUSED,
  UNAVAILABLE,
  UNKNOWN,
  until,
} from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { appOperation, BODY, chunksOf, created, FRAMEWORKS, gate, instanceOf, refusalOf } from './apps.ts';

const logs = captureLogs();
const fail = () => Promise.reject(new Error('it failed'));
const denied = () => errorReply(400, 'AccessDeniedException');
const EVENTS = [['Content-Type', 'text/event-stream']];
const MB = 1024 * 1024;

/** A body whose chunks come in different turns of the event loop. A function among them is awaited. */
async function* slowly(...parts) {
  for (const part of parts) {
    if (typeof part === 'function') await part();
    else {
      yield part;
      await nextTurn().then(nextTurn);
    }
  }
}

describe.each(FRAMEWORKS)('%s', (_, framework) => {
  const setUp = async (route, options) => {
    const op = appOperation();
    const instance = (...args) => instanceOf(framework, op, ...args);
    return { op, instance, send: await instance(route, options) };
  };

  describe('the request', () => {
    test('runs once, is replayed, and is refused with another body or path', async () => {
      const { op, send } = await setUp();
      const [first, again] = [await send(), await send()];
      expect([first.status, first.isReplay, again.status, again.isReplay, again.body]).toEqual([
        201,
        false,
        201,
        true,
        first.body,
      ]);
      expect([await send({ body: '{}' }), await send({ path: '/other' })].map(refusalOf)).toEqual([
        REUSED,
        REUSED,
      ]);
      expect([op.runs, op.kinds()]).toEqual([1, ['ran', 'replayed', 'refused', 'refused']]);
    });

    test('ten copies at once make one run', async () => {
      const { op, send } = await setUp(() => sleep(30).then(created));
      const answers = await Promise.all(Array.from({ length: 10 }, () => send()));
      expect([op.runs, new Set(answers.map(({ body }) => body)).size]).toEqual([1, 1]);
    });

    test('takes two calls, and its replay takes one', () =>
      withProxy(async (proxy) => {
        const { send } = await setUp(created, { client: proxy.client });
        await send();
        await send();
        expect(proxy.steps()).toEqual(['claim', 'record', 'claim']);
      }));

    test.each([
      ['a viewer', 403],
      ['an expired token', 401],
    ])("%s gets the app's own answer, and no replay", async (_, status) => {
      const { send } = await setUp(created, {
        outer: (header) => ({ status: header('authorization') && status }),
      });
      await send();
      expect(await send({ headers: { authorization: 'no' } })).toMatchObject({ status, body: '' });
    });

    test.each([
      ['no key', { key: null }],
      ['another method', { method: 'PUT' }],
    ])('with %s, it runs every time, and its context never ends', async (_, request) => {
      let own;
      const { op, send } = await setUp(async ({ context, text }) => {
        own = context;
        return { status: 201, body: await step(context, 'read', text) };
      });
      expect([(await send(request)).body, (await send(request)).body, op.runs]).toEqual([BODY, BODY, 2]);
      expect([await step(own, 'late', () => 'ran'), op.outcomes]).toEqual(['ran', []]);
    });

    test.each([
      [{ required: true }, { key: null }, [400, 'idempotency_key_required']],
      [{}, { key: 'k'.repeat(129) }, [400, 'idempotency_key_invalid']],
      [{ org: () => undefined }, {}, [403, 'idempotency_org_missing']],
    ])('is refused under %j', async (options, request, refusal) => {
      const { op, send } = await setUp(created, options);
      expect([refusalOf(await send(request)), op.runs]).toEqual([refusal, 0]);
    });

    test.each([[new Error('no tenant')], [undefined], ['route']])(
      'does not run if org throws %s',
      async (thrown) => {
        const { op, send } = await setUp(created, { org: () => Promise.reject(thrown) });
        expect([(await send()).status, op.runs]).toEqual([500, 0]);
      },
    );

    test.each([
      ['text', BODY],
      ['nothing', ''],
      ['many chunks', 'é'.repeat(400_000)],
    ])('the route can still read a body of %s', async (_, body) => {
      const { send } = await setUp(async ({ text }) => ({ status: 201, body: await text() }));
      expect((await send({ body })).body === body).toBe(true);
    });

    test.each([[['{"a"', ':1}']], [[]]])('the route can still read the chunked body %j', async (parts) => {
      const { send } = await setUp(async ({ text }) => ({ status: 201, body: await text() }));
      const chunked = () => ({
        duplex: 'half',
        body: ReadableStream.from(slowly(() => sleep(20), ...parts.map((part) => Buffer.from(part)))),
      });
      expect(await send(chunked())).toMatchObject({ status: 201, body: parts.join('') });
      expect((await send({ body: parts.join('') })).isReplay).toBe(true);
    });

    test.each([BODY, '{"name":"Zoë \uFFFD"}', `\uFEFF${BODY}`])(
      'has one fingerprint before and after a parser: %s',
      async (body) => {
        const { op, send, instance } = await setUp(created, { parser: true });
        expect((await send({ body })).status).toBe(201);
        expect([(await (await instance())({ body })).isReplay, op.runs]).toEqual([true, 1]);
        expect(refusalOf(await send({ body: `${body} ` }))).toEqual(REUSED);
      },
    );

    test.each([
      ['with its length', (bytes) => ({ body: bytes })],
      ['in chunks', (bytes) => ({ duplex: 'half', body: ReadableStream.from([bytes]) })],
    ])('over 10 MB %s gets a 413, unless the body is not needed', async (_, sent) => {
      const bytes = Buffer.alloc(10 * MB + 1, 'a');
      const route = async ({ text }) => ({ status: 201, body: String((await text()).length) });
      const { op, send, instance } = await setUp(route);
      expect([(await send(sent(bytes))).status, op.runs, await op.item()]).toEqual([413, 0, undefined]);
      for (const fingerprint of [{ body: 'none' }, () => 'the same']) {
        const large = await instance(route, { fingerprint });
        expect((await large({ ...sent(bytes), key: `${op.key} ${typeof fingerprint}` })).body).toBe(
          String(bytes.length),
        );
      }
    });

    test('counts its query only when it is told to', async () => {
      const { send } = await setUp(created, { fingerprint: { query: true } });
      await send({ path: '/refunds?a=1&b=2' });
      expect((await send({ path: '/refunds?b=2&a=1' })).isReplay).toBe(true);
      expect(refusalOf(await send({ path: '/refunds?a=2&b=2' }))).toEqual(REUSED);
    });

    test('a form is the same under a new boundary', async () => {
      const { send } = await setUp();
      const form = (boundary) => ({
        headers: { 'Content-Type': `multipart/form-data; boundary=${boundary}` },
        body: `--${boundary}\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n--${boundary}--\r\n`,
      });
      expect([(await send(form('one'))).isReplay, (await send(form('two'))).isReplay]).toEqual([false, true]);
    });
  });

  describe('the response', () => {
    test.each([
      ['a 422', () => ({ status: 422 }), 1],
      ["an error handler's 400", () => Promise.reject(Object.assign(new Error('bad'), { status: 400 })), 1],
      ['a 204', () => ({ status: 204 }), 1],
      ['a 500', () => ({ status: 500 }), 2],
      ['a throw', fail, 2],
      ['a 403', () => ({ status: 403 }), 2],
      ['a 409 with Retry-After', () => ({ status: 409, headers: [['Retry-After', '1']] }), 2],
    ])('after %s, a retry makes %i run(s) in all', async (_, route, runs) => {
      const { op, send } = await setUp(route);
      const [first, again] = [await send(), await send()];
      expect([again.status, again.body, op.runs]).toEqual([first.status, first.body, runs]);
    });

    test("a replay and a refusal have this request's outer headers, and a replay has the route's own", async () => {
      const outer = (header) => ({
        headers: [
          ['X-Request-Id', header('x-id')],
          ['Access-Control-Allow-Origin', header('x-id')],
          ['Content-Type', 'text/html'],
        ],
      });
      const headers = [
        ['Location', '/refunds/1'],
        ['Content-Type', 'text/csv'],
        ['Access-Control-Max-Age', '5'],
        ['Keep-Alive', 'timeout=77'],
      ];
      const { op, send } = await setUp(() => ({ ...created(), headers }), { outer });
      await send({ headers: { 'x-id': 'first' } });
      expect(JSON.parse((await op.item()).json.S).headers).toEqual({
        location: '/refunds/1',
        'content-type': 'text/csv',
      });
      const own = { 'x-request-id': 'second', 'access-control-allow-origin': 'second' };
      expect((await send({ headers: { 'x-id': 'second' } })).headers).toMatchObject({
        ...own,
        location: '/refunds/1',
        'content-type': 'text/csv',
      });
      expect((await send({ headers: { 'x-id': 'second' }, body: '{}' })).headers).toMatchObject({
        ...own,
        'content-type': 'application/json',
        'x-should-retry': 'false',
      });
    });

    test.each([
      [false, ['outer=second']],
      [true, ['outer=second', 'a=1', 'b=2']],
    ])('with replayCookies: %s, a replay has the cookies %j', async (replayCookies, cookies) => {
      const outer = (header) => ({ headers: [['Set-Cookie', `outer=${header('x-id')}`]] });
      const { send } = await setUp(
        () => ({
          ...created(),
          headers: [
            ['Set-Cookie', 'a=1'],
            ['Set-Cookie', 'b=2'],
          ],
        }),
        { outer, replayCookies },
      );
      expect((await send({ headers: { 'x-id': 'first' } })).cookies).toEqual(['outer=first', 'a=1', 'b=2']);
      expect((await send({ headers: { 'x-id': 'second' } })).cookies).toEqual(cookies);
    });

    test.each([
      ['bytes that are not text', randomBytes(500_000)],
      ['a byte-order mark', Buffer.from('\uFEFFa,b')],
    ])('replays %s', async (_, body) => {
      const { send } = await setUp(() => ({ status: 200, body }));
      const answers = [await send(), await send()];
      expect(answers.map(({ bytes, isReplay }) => [bytes.equals(body), isReplay])).toEqual([
        [true, false],
        [true, true],
      ]);
    });

    test("storeAs edits the replay, which then has neither the first body's length nor its ETag", async () => {
      const storeAs = jest.fn((response) => ({ ...response, body: 'gone' }));
      const headers = [
        ['Content-Type', 'text/plain'],
        ['Content-Length', '8'],
        ['ETag', '"1"'],
      ];
      const { send } = await setUp(() => ({ status: 201, headers, body: 'a secret' }), { storeAs });
      const [first, again] = [await send(), await send()];
      expect([first.body, again.body, again.headers.etag]).toEqual(['a secret', 'gone', undefined]);
      expect(storeAs.mock.calls).toEqual([
        [
          {
            statusCode: 201,
            headers: { 'content-type': 'text/plain', etag: '"1"' },
            body: 'a secret',
            isBase64Encoded: false,
          },
        ],
      ]);
    });

    test.each([
      ['is replayed', {}, 201],
      ['is not kept with storeAs', { storeAs: (response) => response }, 410],
    ])('a compressed response gets a warning, and %s', async (_, options, status) => {
      const { op, send } = await setUp(
        () => ({ status: 201, headers: [['Content-Encoding', 'gzip']], body: gzipSync('text') }),
        options,
      );
      expect([(await send()).body, (await send()).status, op.runs]).toEqual(['text', status, 1]);
      expect(logs(op.key)[0]).toContain('Put the compression middleware before');
    });

    test('a whole body is held until it is stored', () =>
      withProxy(async (proxy) => {
        const recording = gate();
        proxy.fail('record', (call) => recording.pass().then(call.deliver));
        const { send } = await setUp(created, { client: proxy.client });
        const started = send.start();
        await recording.reached;
        expect(await Promise.race([started, sleep(50, 'held')])).toBe('held');
        recording.open();
        expect((await started).status).toBe(201);
      }));

    test.each([
      ['no length', [], 'two'],
      ['a length', [['Content-Length', '6']], 'tw'],
    ])('a stream with %s is passed on as it comes, and its end once it is stored', (_, headers, second) =>
      withProxy(async (proxy) => {
        const [middle, recording] = [gate(), gate()];
        proxy.fail('record', (call) => recording.pass().then(call.deliver));
        const { send } = await setUp(
          () => ({ status: 200, headers, body: slowly('one', middle.pass, 'two') }),
          { client: proxy.client },
        );
        const next = chunksOf(await send.start());
        expect(await next()).toBe('one');
        middle.open();
        expect(await next()).toBe(second);
        const last = next();
        await recording.reached;
        expect(await Promise.race([last, sleep(50, 'held')])).toBe('held');
        recording.open();
        await last;
        expect(await send()).toMatchObject({ isReplay: true, body: 'onetwo' });
      }),
    );

    test.each([
      ['event: error\ndata: no\n\n', 2],
      ['data: {"type":"error","errorText":"no"}\n\n', 2],
      ['data: {"type":"abort"}\n\n', 2],
      ['data: {"type":"text-delta","delta":"event: error"}\n\n', 1],
      ['event: errors-found\ndata: 3\n\n', 1],
    ])('an event stream that ends with %j makes %i run(s)', async (last, runs) => {
      const { op, send } = await setUp(() => ({
        status: 200,
        headers: EVENTS,
        body: slowly('data: 1\n\n', last),
      }));
      await send();
      await send();
      expect(op.runs).toBe(runs);
    });

    test('with atMostOnce, a stream that is turned down has an unknown outcome', async () => {
      const { send } = await setUp(() => ({ status: 200, headers: EVENTS, body: 'event: error\n\n' }), {
        atMostOnce: true,
      });
      await send();
      expect(refusalOf(await send())).toEqual(UNKNOWN);
    });

    test.each([
      ['a stream', () => slowly(...Array.from({ length: 8 }, () => Buffer.alloc(MB, 'a')))],
      ['a whole body', () => Buffer.alloc(8 * MB, 'a')],
    ])('%s of over 6 MB reaches the first caller, and retries get the 410', async (_, body) => {
      const { op, send } = await setUp(() => ({ status: 200, body: body() }));
      expect([(await send()).bytes.length, refusalOf(await send()), op.runs]).toEqual([8 * MB, GONE, 1]);
    });

    test('a caller that does not read does not delay the record of 200,000 small rows', async () => {
      async function* rows() {
        for (let row = 0; row < 200_000; row++) {
          if (row % 50_000 === 1) await nextTurn();
          yield `${String(row).padStart(19)}\n`;
        }
      }
      const { op, send } = await setUp(() => ({ status: 200, body: rows() }));
      const unread = await send.start();
      await until(async () => (await op.state()) === 'finished');
      expect((await unread.text()).length).toBe(4_000_000);
    });
  });

  describe('the helpers', () => {
    test('a retry skips a finished step, and gets the same downstreamKey', async () => {
      const { op, send } = await setUp(async ({ context, run }) => {
        const saved = await step(context, 'save', (own) => commit(own, [effect(op, run)], run));
        return { status: run === 1 ? 500 : 201, body: `${saved} ${downstreamKey(context, 'pay')}` };
      });
      const first = await send();
      expect([await op.state(), refusalOf(await send({ body: '{}' }))]).toEqual(['paused', REUSED]);
      expect([await send(), await effectsOf(op)]).toMatchObject([{ status: 201, body: first.body }, ['1']]);
    });

    test('a retry that answers before its steps is marked and logged', async () => {
      const { op, send } = await setUp(({ context, run }) =>
        run === 1 ? step(context, 'user', () => 1).then(fail) : { status: 422 },
      );
      await send();
      expect([(await send()).status, JSON.parse((await op.item()).steps.S).unreached]).toEqual([422, [0]]);
      expect(logs(op.key).at(-1)).toMatch(/answered without.*"user"/);
    });

    test('with encryptWith, a stream and its step are stored encrypted, and replayed', async () => {
      const route = async ({ context }) => ({
        status: 200,
        body: slowly(await step(context, 'read', () => 'one'), 'two'),
      });
      const { op, send, instance } = await setUp(route, { encryptWith: randomBytes(32) });
      expect([await send(), await send()]).toMatchObject([
        { body: 'onetwo' },
        { body: 'onetwo', isReplay: true },
      ]);
      const items = [await op.item(), await getItem(stepPkOf(op.pk, 'read'))];
      expect(items.map(({ formatVersion, json }) => [formatVersion.N, json])).toEqual(
        Array(2).fill(['3', undefined]),
      );
      expect(refusalOf(await (await instance())())).toEqual(UNAVAILABLE);
    });

    test('commit outside a step is an error that says so', async () => {
      const { send } = await setUp(({ context }) => commit(context, [], created()));
      expect(await send()).toMatchObject({
        status: 500,
        body: expect.stringContaining('only inside a step'),
      });
    });

    test('no step starts after the response has ended, and one that is running is waited for', async () => {
      let [own, isDone] = [undefined, false];
      const { send } = await setUp(({ context }) => {
        own = context;
        step(context, 'slow', async () => (isDone = await sleep(50, true)));
        return created();
      });
      await send();
      expect(isDone).toBe(true);
      await expect(step(own, 'late', () => 1)).rejects.toThrow('its parent has ended');
    });

    test.each([
      ['a whole body', () => 'all is well'],
      ['a stream', () => slowly('all is ', 'well')],
    ])("a step's refusal takes the place of %s and its headers", (_, body) =>
      withProxy(async (proxy) => {
        const route = async ({ context }) => {
          proxy.fail('claim', denied);
          await step(context, 'save', () => 1).catch(() => {});
          return { status: 201, headers: [['Location', '/1']], body: body() };
        };
        const { send } = await setUp(route, {
          client: proxy.client,
          outer: () => ({ headers: [['X-Outer', 'yes']] }),
        });
        const answer = await send();
        expect([refusalOf(answer), answer.headers.location, answer.headers['x-outer']]).toEqual([
          UNAVAILABLE,
          undefined,
          'yes',
        ]);
      }),
    );

    test("after the first chunk, a step's refusal breaks the stream", () =>
      withProxy(async (proxy) => {
        const refused = (context) => () => {
          proxy.fail('claim', denied);
          return step(context, 'save', () => 1).catch(() => {});
        };
        const { op, send } = await setUp(
          ({ context }) => ({ status: 200, body: slowly('one', refused(context), 'two') }),
          { client: proxy.client },
        );
        await expect(send()).rejects.toThrow();
        expect(await op.state()).toBeUndefined();
      }));

    test("a once function runs once, under a lease that is as long as its route's", async () => {
      const op = appOperation();
      const leaseOf = async () =>
        Number((await getItem(oncePkOf('job', op.key))).leaseEndsAtMs.N) - Date.now();
      const job = once(leaseOf, { name: 'job', key: () => op.key, client });
      const route = async ({ context }) => ({ status: 500, body: String(await job({}, context)) });
      const send = await instanceOf(framework, op, route, { leaseSeconds: 600 });
      const first = await send();
      expect([Number(first.body) > 500_000, (await send()).body]).toEqual([true, first.body]);
    });
  });

  describe('time', () => {
    test.each([408, 504])(
      'after a %i, nothing is stored and the claim stays until its lease ends',
      async (status) => {
        const route = ({ run }) => (run === 1 ? { status } : created());
        const { op, send } = await setUp(route, { waitMs: 0, shouldStore: () => true });
        expect([(await send()).status, refusalOf(await send())]).toEqual([status, IN_PROGRESS]);
        await op.age(120_000);
        expect((await send()).status).toBe(201);
      },
    );

    test("after a 504, a running step's failure is not kept and no step starts", async () => {
      const seen = [];
      const work = async (own) => {
        await sleep(30);
        seen.push(await step(own, 'inner', () => 'started').catch(({ code }) => code));
        throw new Error('aborted');
      };
      const { op, send } = await setUp(async ({ context, run }) => {
        if (run > 1) return { status: 201, body: await step(context, 'pay', () => 'ran again') };
        step(context, 'pay', work, { shouldRetry: false });
        return { status: 504 };
      });
      await send();
      expect(seen).toEqual(['idempotency_step_not_started']);
      const later = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 121_000);
      expect([(await send().finally(() => later.mockRestore())).body, op.runs]).toEqual(['ran again', 2]);
    });

    test('a wait for a step that never ends is over with the lease', async () => {
      let later;
      const { send } = await setUp(async ({ context }) => {
        await new Promise((started) => step(context, 'hangs', () => new Promise(started)));
        later = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + 119_950);
        return { status: 504 };
      });
      expect((await send().finally(() => later.mockRestore())).status).toBe(504);
    });

    test('past its lease, a route gets the 503 for a new step, and one warning', async () => {
      let later;
      const { op, send } = await setUp(
        async ({ context }) => {
          const leftMs = Number((await op.item()).leaseEndsAtMs.N) - Date.now();
          later = jest.spyOn(Date, 'now').mockReturnValue(Date.now() + Math.min(leftMs, 7000) + 1);
          return step(context, 'late', created);
        },
        { leaseSeconds: 7 },
      );
      expect(refusalOf(await send().finally(() => later.mockRestore()))).toEqual(UNAVAILABLE);
      expect(logs(op.key).filter((line) => line.includes('leaseSeconds'))).toHaveLength(1);
    });
  });

  describe('a caller that leaves', () => {
    const leave = async (send, when) => {
      const controller = new AbortController();
      const left = send({ signal: controller.signal }).catch(() => {});
      const [socket] = await new Promise((resolve) =>
        send.server.once('connection', (...args) => resolve(args)),
      );
      await when;
      controller.abort();
      await Promise.all([left, until(() => socket.destroyed)]);
    };

    test('while the route is at work does not free the key, and its retry gets the response', async () => {
      const working = gate();
      const { op, send } = await setUp(() => working.pass().then(created), { waitMs: 0 });
      await leave(send, working.reached);
      expect(refusalOf(await send())).toEqual(IN_PROGRESS);
      working.open();
      await until(async () => (await op.state()) === 'finished');
      expect([(await send()).isReplay, op.runs]).toEqual([true, 1]);
    });

    test.each([
      ['a new key is deleted', {}, undefined, undefined],
      ['atMostOnce gives no 410', { atMostOnce: true }, undefined, undefined],
      [
        'a paused key is paused again',
        {},
        ({ context }) => ({ status: 500, body: downstreamKey(context, 'a') }),
        'paused',
      ],
    ])('before it has the key is not run, and %s', (_, options, earlier, state) =>
      withProxy(async (proxy) => {
        const { op, send, instance } = await setUp(created, { client: proxy.client, ...options });
        if (earlier) await (await instance(earlier))();
        const [claiming, runs] = [gate(), op.runs];
        proxy.fail('claim', (call) => claiming.pass().then(call.deliver));
        await leave(send, claiming.reached);
        claiming.open();
        await until(() => op.outcomes.length > runs);
        expect([op.runs, await op.state(), (await send()).status]).toEqual([runs, state, 201]);
      }),
    );

    test('while it waits as a duplicate is not run when the first request fails', () =>
      withProxy(async (proxy) => {
        const working = gate();
        const { op, send, instance } = await setUp(() => working.pass().then(fail));
        const first = send();
        await working.reached;
        await leave(
          await instance(created, { client: proxy.client }),
          until(() => proxy.steps().includes('poll')),
        );
        working.open();
        await Promise.all([first, until(() => op.outcomes.length === 2)]);
        expect([op.runs, await op.state()]).toEqual([1, undefined]);
      }));

    test('in mid-upload takes no key', async () => {
      const reached = gate();
      const { op, send } = await setUp(created, { outer: () => void reached.pass() });
      const socket = connect(send.port, '127.0.0.1');
      socket.write(
        `POST /refunds HTTP/1.1\r\nHost: a\r\nIdempotency-Key: ${op.key}\r\nContent-Length: 100\r\n\r\n{"a"`,
      );
      await reached.reached.then(() => sleep(20));
      socket.destroy();
      await until(async () => (await send.connections()) === 0);
      expect([await op.item(), (await send()).status, op.runs]).toEqual([undefined, 201, 1]);
    });

    test.each([
      ['matches its Content-Length', [['Content-Length', '6']], {}],
      ['shouldStore accepts', [], { shouldStore: ({ body }) => body.endsWith('two') }],
    ])('in mid-stream can get a stream that %s again', async (_, headers, options) => {
      const middle = gate();
      const { op, send } = await setUp(
        () => ({ status: 200, headers, body: slowly('one', middle.pass, 'two') }),
        options,
      );
      await leave(send, middle.reached);
      middle.open();
      expect([await send(), op.runs]).toMatchObject([{ isReplay: true, body: 'onetwo' }, 1]);
    });
  });

  describe('mistakes', () => {
    test.each([
      [undefined, 'needs the "org" option'],
      [{ org: 'a', concurrency: 'race' }, "takes 'wait' or 'reject'"],
      [{ org: 'a', leaseSeconds: 4 }, '5 or more'],
      [{ org: 'a', lease: 9 }, 'no option "lease"'],
    ])('the options %j are an error at start-up', (options, message) => {
      expect(() => framework.idempotency(options)).toThrow(message);
    });

    test('the same middleware met again does nothing', async () => {
      const op = appOperation();
      const guard = framework.idempotency(op.options());
      const send = await instanceOf(framework, op, created, { guards: [guard, guard] });
      expect([(await send()).status, (await send()).isReplay, op.kinds()]).toEqual([
        201,
        true,
        ['ran', 'replayed'],
      ]);
    });

    test('a second guard is an error, which is not stored whatever its status', async () => {
      const op = appOperation();
      const guards = [{ atMostOnce: true, shouldStore: () => true }, { org: 'other' }].map((more) =>
        framework.idempotency(op.options(more)),
      );
      const send = await instanceOf(framework, op, created, { guards });
      expect([(await send()).body, op.runs, await op.item()]).toEqual([
        expect.stringContaining('two guards'),
        0,
        undefined,
      ]);
      expect((await send({ key: null })).status).toBe(201);
    });

    test.each([
      [['POST'], ['PUT']],
      [['PUT'], ['POST']],
    ])('guards for %j and %j leave the route the context that has the key', async (...methods) => {
      const op = appOperation();
      const guards = methods.map((each) => framework.idempotency(op.options({ methods: each })));
      const send = await instanceOf(
        framework,
        op,
        ({ context }) => ({ status: 500, body: downstreamKey(context, 'a') }),
        { guards },
      );
      const [first, again] = [await send(), await send()];
      expect([again.body, first.body.length, op.runs]).toEqual([first.body, 43, 2]);
    });
  });
});

test.each(FRAMEWORKS)('a record that %s wrote is replayed by the others', async (_, writer) => {
  const op = appOperation();
  const route = () => ({ status: 201, headers: [['Content-Type', 'image/png']], body: randomBytes(50) });
  const { bytes } = await (await instanceOf(writer, op, route))({ path: '/caf%C3%A9?a=1' });
  for (const [, reader] of FRAMEWORKS) {
    const again = await (await instanceOf(reader, op))({ path: '/caf%C3%A9' });
    expect(again).toMatchObject({ isReplay: true, bytes, headers: { 'content-type': 'image/png' } });
  }
});
