// An invoke that gives a web Response.
import { getRequestListener } from '@hono/node-server';
import { expect, test } from '@jest/globals';
import { downstreamKey } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { captureLogs } from '../../support/harness.ts';
import { DECLINED, http, is, keyed, on } from '../../testing/fakes.ts';
import { errorOf } from '../../testing/shop.ts';

captureLogs();

const Native = Response;
const { Request: NativeRequest } = globalThis;
getRequestListener(() => {});
const NodeServers = Response;
for (const [name, value] of Object.entries({ Response: Native, Request: NativeRequest }))
  Object.defineProperty(globalThis, name, { value });

/** `respond` gets a function that calls the handler. */
function optionsFor(respond, onDecline = { statusCode: 402 }) {
  const card = keyed([DECLINED]);
  const handler = http((context, key) =>
    card(downstreamKey(context, 'a')).then(
      () => ({ statusCode: 201, body: key }),
      on(is(DECLINED), () => onDecline),
    ),
  );
  return { invoke: (key, context) => respond(() => handler(key, context)), effects: { card } };
}

const as = (Class) => (call) =>
  call().then(
    ({ statusCode, headers, body }) => new Class(body, { status: statusCode, headers }),
    () => new Class('Failed', { status: 500 }),
  );

test.each([
  ["Node's", Native],
  ["@hono/node-server's", NodeServers],
])('the status of %s Response counts, and check can read each one', async (_, Class) => {
  expect(NodeServers).not.toBe(Native);
  const got = [];
  const check = async (response, key) => void got.push([response.status, (await response.text()) === key]);
  expect(await crashTest({ ...optionsFor(as(Class)), check })).toEqual({ trials: 14, unknown: 0 });
  expect(got).toEqual(Array(14).fill([201, true]));
});

test('a 4xx with Retry-After is retried', async () => {
  const options = optionsFor(as(Native), { statusCode: 402, headers: { 'Retry-After': '1' } });
  const { trials } = await crashTest(options);
  expect([trials, options.effects.card.calls.length]).toEqual([12, 13]);
});

test('work that is done while the body is read belongs to the attempt, and a broken body is retried', async () => {
  const lazily = (call) => {
    async function pull(body) {
      body.enqueue(Buffer.from((await call()).body ?? ''));
      body.close();
    }
    return new Response(new ReadableStream({ pull }, { highWaterMark: 0 }));
  };
  const options = optionsFor(lazily, { statusCode: 402, body: 'Declined' });
  const check = async (response, key) => expect([key, 'Declined']).toContain(await response.text());
  expect(await crashTest({ ...options, check })).toMatchObject({ unknown: 0 });
});

test.each([
  [204, null],
  [200, [0xff, 0, 0xfe]],
])('check gets a %i with its bytes and cookies', async (status, bytes) => {
  const headers = ['a=1', 'b=2'].map((cookie) => ['Set-Cookie', cookie]);
  const respond = (call) => call().then(() => new Response(bytes && Buffer.from(bytes), { status, headers }));
  const got = [];
  await crashTest({ ...optionsFor(respond), check: (response) => void got.push(response) });
  const last = got.at(-1);
  expect([last.status, last.headers.getSetCookie()]).toEqual([status, ['a=1', 'b=2']]);
  expect([...Buffer.from(await last.arrayBuffer())]).toEqual(bytes ?? []);
});

test('a body that always breaks, or that invoke has read, ends the test', async () => {
  const broken = () => new Response(new ReadableStream({ pull: (body) => body.error(new Error('Cut')) }));
  const { message } = await errorOf(optionsFor((call) => call().then(broken)));
  expect(message).toContain('the clean run failed. It threw Error: Cut');
  const read = (call) => as(Native)(call).then((response) => response.text().then(() => response));
  expect((await errorOf(optionsFor(read))).message).toContain('invoke has read it');
});
