// The command has no encryption key, and works on items that need one.
import { randomBytes, randomUUID } from 'node:crypto';
import { expect, test } from '@jest/globals';
import { stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { step } from '../../lambda/wrap.ts';
import { command, commandVia, inPieces, piecePksOf } from '../support/command.ts';
import { captureLogs, created, getItem, operation, refusalOf, UNAVAILABLE } from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

const logged = captureLogs();

const [OLD, NEW] = [randomBytes(32), randomBytes(32)];
const failed = () => ({ statusCode: 500 });
const fail = () => Promise.reject(new Error('The service timed out'));
const saves =
  (end, label = 'save') =>
  (run, own) =>
    step(own, label, () => 'a secret').then(() => end(run));
const send = (op, respond, options) => op.instance(respond, { encryptWith: OLD, ...options })();
const argsFor = (verb, op, ...flags) => [verb, op.key, '--org', 'acme', ...flags];
const reportOf = async (op, ...flags) =>
  JSON.parse((await command(argsFor('inspect', op, '--json', ...flags))).stdout);

test('inspect says that a record is encrypted, and names the key that the log asks for', async () => {
  const op = operation();
  await send(op, saves(created));
  const report = await reportOf(op, '--response');
  expect(report).toEqual({
    state: 'finished',
    org: 'acme',
    key: op.key,
    expiresAt: expect.any(String),
    stored: 'encrypted',
    encryptionKeyIds: [expect.stringMatching(/^[0-9a-f]{16}$/)],
    steps: [{ labels: ['save'], state: 'finished', stored: 'encrypted' }],
  });
  expect((await command(argsFor('inspect', op))).stdout).toMatch(
    /gets what is stored.*\nstored +encrypted\nencryption +key id \w+\nsteps +\["save"\] finished \(result encrypted\)\n$/s,
  );
  expect(refusalOf(await op.instance()())).toEqual(UNAVAILABLE);
  expect(logged(op.key).join()).toContain(report.encryptionKeyIds[0]);
});

test('list finds each kind of row, and reads no encrypted bytes', () =>
  withProxy(async (proxy) => {
    const org = randomUUID();
    const [paused, running, unknown, caught, early, finished] = Array.from({ length: 6 }, () => operation());
    const options = { org, encryptWith: OLD };
    await send(paused, saves(failed), options);
    await running.paused(created, options);
    await send(unknown, failed, { ...options, atMostOnce: true });
    await send(
      caught,
      (run, own) => step(own, 'mail', fail, { atMostOnce: true }).catch(() => created(run)),
      options,
    );
    for (const respond of [saves(failed), created]) await send(early, respond, options);
    await send(finished, saves(created), options);
    for (const { key } of [paused, running, unknown, caught, early])
      expect((await getItem(`${org}#${key}`)).formatVersion.N).toBe('3');

    let replies = '';
    const overhear = async (call) => {
      const reply = await call.deliver();
      replies += reply.body;
      return reply;
    };
    proxy.fail('any', overhear, Infinity);
    const { stdout } = await commandVia(proxy, ['list', '--json', '--org', org]);
    expect(
      stdout
        .trimEnd()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toMatchObject([
      { key: paused.key, state: 'paused' },
      { key: unknown.key, state: 'unknown' },
      { key: caught.key, state: 'finished', unknownSteps: [['mail']] },
      { key: early.key, state: 'finished', unreachedSteps: [['save']] },
    ]);
    expect([replies.includes(running.key), replies.includes('"bytes"')]).toEqual([true, false]);
  }));

test('forget --with-steps deletes a record, its step and the pieces of both', async () => {
  const op = operation();
  await send(op, (_, own) => step(own, 'large', inPieces));
  const items = await Promise.all([op.pk, stepPkOf(op.pk, 'large')].map(getItem));
  const pks = items.flatMap((item) => [item.pk.S, ...piecePksOf(item)]);
  expect(items.map(({ formatVersion }) => formatVersion.N)).toEqual(['3', '3']);
  expect((await command(argsFor('forget', op, '--with-steps', '--yes'))).status).toBe(0);
  expect(await Promise.all(pks.map(getItem))).toEqual(Array(8).fill(undefined));
});

test.each([
  ['finished', (op) => send(op, created)],
  ['paused', (op) => send(op, saves(failed))],
  ['abandoned', (op) => op.paused(created, { encryptWith: OLD }).then(op.endLease)],
])('forget deletes a key that is %s', async (state, prepare) => {
  const op = operation();
  await prepare(op);
  const { stdout } = await command(argsFor('forget', op, '--yes'));
  expect([stdout, await op.item()]).toEqual([
    expect.stringMatching(`state +${state}.*\n(.*\n)*encryption +key id`),
    undefined,
  ]);
});

test('the barrier of forget --with-steps names the keys that the pause named', () =>
  withProxy(async (proxy) => {
    const op = operation();
    await send(op, saves(failed));
    await send(op, saves(failed, 'later'), { encryptWith: [NEW, OLD] });
    const [pause, { encryptionKeyIds }] = [await op.item(), await reportOf(op)];
    expect(encryptionKeyIds).toHaveLength(2);
    const args = argsFor('forget', op, '--with-steps', '--yes');
    proxy.fail('release', () => errorReply(400, 'AccessDeniedException'));
    expect((await commandVia(proxy, args)).stdout).toContain('an encrypted result may be a kept failure');
    expect(await op.item()).toMatchObject({
      ownerToken: { S: expect.stringMatching(/^forget:/) },
      formatVersion: { N: '3' },
      bytes: pause.bytes,
    });
    expect((await command(args)).status).toBe(0);
    expect((await op.instance(saves(created))()).statusCode).toBe(201);
  }));
