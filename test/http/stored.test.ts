// What is stored of a response, and what a replay can carry.
import { describe, expect, jest, test } from '@jest/globals';
import { commit } from '../../lambda/wrap.ts';
import { captureLogs, created, GONE, operation, refusalOf, replayOf } from '../support/harness.ts';

const logs = captureLogs();

describe.each([
  ['returned', (response) => () => response],
  ['committed', (response) => (_run, own) => commit(own, [], response)],
])('`storeAs`, on a response that is %s,', (_, respond) => {
  const secret = () => ({ statusCode: 201, headers: { 'X-Request-Id': 'SECRET' }, body: 'SECRET' });

  test("changes what is stored and replayed, and not the first caller's response", async () => {
    const op = operation();
    const storeAs = async (response) => {
      delete response.headers['X-Request-Id'];
      return { ...response, body: 'shown once', cookies: ['a=SECRET'] };
    };
    const send = op.instance(respond(secret()), { storeAs });
    expect(await send()).toEqual(secret());
    for (const replay of [await send(), await op.instance()()])
      expect(replay).toEqual(replayOf({ statusCode: 201, body: 'shown once' }));
    expect([JSON.stringify(await op.item()).includes('SECRET'), logs(op.key)]).toEqual([false, []]);
  });

  test.each([
    ['throws', () => Promise.reject(new Error('broken'))],
    ['returns nothing', () => {}],
    ['returns null', () => null],
  ])('gives retries the 410 if it %s', async (_, storeAs) => {
    const op = operation();
    const send = op.instance(respond(secret()), { storeAs });
    expect([await send(), refusalOf(await send()), refusalOf(await op.instance()())]).toEqual([
      secret(),
      GONE,
      GONE,
    ]);
    expect(JSON.stringify(await op.item())).not.toContain('SECRET');
  });
});

test.each([
  ['is built from the committed value', (value) => ({ statusCode: 201, body: JSON.stringify(value) }), 1],
  ['was changed after the commit', (value) => Object.assign(value, { statusCode: 200 }), 1],
  [
    'is an equal copy with a cookie',
    ({ body, headers, statusCode }) => ({ body, headers, statusCode, cookies: ['a=b'] }),
    0,
  ],
])('a final answer that %s is logged if it differs', async (_, then, lines) => {
  const op = operation();
  await op.instance((run, own) => commit(own, [], created(run)).then(then))();
  expect(logs(op.key)).toEqual(Array(lines).fill(expect.stringContaining('differs from what was committed')));
});

describe.each([
  ['HTTP API 2.0', 6_291_556],
  ['ALB', 1_048_576],
])('behind %s, which takes %i bytes', (via, limit) => {
  const MARKER = ',"headers":{"Idempotent-Replayed":"true"}'.length;

  test.each([
    [MARKER, 'the marker'],
    [MARKER - 1, 'no marker'],
    [0, 'no marker'],
    [-1, 'the 410'],
  ])('a response with %i to spare replays with %s', async (spare, expected) => {
    const op = operation();
    const body = 'é'.padEnd(limit - spare - '{"statusCode":200,"body":""}'.length - 1, 'x');
    await op.instance(() => ({ statusCode: 200, body }), { org: 'acme' })({ via });
    const replay = await op.instance(created, { org: 'acme' })({ via });
    if (expected === 'the 410') expect([refusalOf(replay), op.outcomes[1].code]).toEqual([GONE, GONE[1]]);
    else expect([replay.body === body, 'headers' in replay]).toEqual([true, expected === 'the marker']);
  });
});

test('a cached record is trusted for 60 s', async () => {
  const op = operation();
  const send = op.instance();
  await send();
  await op.age(2 * 86_400_000);
  const nowMs = Date.now();
  const now = jest.spyOn(Date, 'now');
  for (const laterMs of [30_000, 60_000]) {
    now.mockReturnValue(nowMs + laterMs);
    await send();
  }
  now.mockRestore();
  expect(op.kinds()).toEqual(['ran', 'replayed', 'ran']);
});

test.each([
  ['edits the body', { body: 'short' }, undefined],
  ['leaves the body', { statusCode: 200 }, '11'],
])('when storeAs %s, the replay has no wrong Content-Length', async (_, edit, length) => {
  const respond = () => ({ statusCode: 201, headers: { 'Content-Length': '11' }, body: 'a long body' });
  const send = operation().instance(respond, { storeAs: (response) => Object.assign(response, edit) });
  await send();
  expect((await send()).headers['Content-Length']).toBe(length);
});
