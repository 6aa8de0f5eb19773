// The forget commands that `inspect` prints, pasted into a real shell.
import { randomUUID } from 'node:crypto';
import { mkdirSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from '@jest/globals';
import { stepPkOf } from '../../../lambda/idempotency/store/keys.ts';
import { once, step } from '../../../lambda/wrap.ts';
import { createTable } from '../../../local/create-table.ts';
import { command, commandVia } from '../../support/command.ts';
import { context } from '../../support/events.ts';
import { captureLogs, client, created, deleteItem, getItem, operation } from '../../support/harness.ts';
import { errorReply, withProxy } from '../../support/proxy.ts';
import { ROOT, run } from '../../support/run.ts';

captureLogs();

// A project in which npx finds the command. There is no terminal, so the question is answered in advance.
const project = mkdtempSync(join(tmpdir(), 'project-'));
afterAll(() => rmSync(project, { recursive: true }));
mkdirSync(join(project, 'node_modules/.bin'), { recursive: true });
writeFileSync(join(project, 'package.json'), '{}');
writeFileSync(
  join(project, 'node_modules/.bin/middy-idempotency-key'),
  '#!/bin/sh\nverb=$1; shift; exec "$TEST_NODE" "$TEST_COMMAND" "$verb" --yes "$@"\n',
  { mode: 0o755 },
);

const commandsIn = ({ stdout }) => stdout.split('\n').filter((line) => line.startsWith('  npx '));
const stepsIn = (inspected) =>
  commandsIn(inspected).map((line) => line.match(/(?<=--step )\w+/g)?.join('/') ?? 'key');
const inspect = (op, ...flags) => command(['inspect', op.key, '--org', 'acme', ...flags]);

async function paste(inspected) {
  const env = {
    TEST_NODE: process.execPath,
    TEST_COMMAND: join(ROOT, 'bin/command.ts'),
    npm_config_offline: 'true',
  };
  const { status, output } = await run('bash', ['-c', commandsIn(inspected).join('\n')], {
    cwd: project,
    env,
  });
  expect([status, output.match(/^Forgotten/gm)?.length, readdirSync(project)]).toEqual([
    0,
    commandsIn(inspected).length,
    ['node_modules', 'package.json'],
  ]);
}

const fail = () => Promise.reject(new Error('The mailer timed out'));
const ignore = () => {};

/** Work with a charge that succeeds, and a mail that fails the first time. `around` puts the mail in its place. */
function checkout(around, label = 'mail') {
  const ran = [];
  const send = () => (ran.push('mail') === 2 ? fail() : 'sent');
  const work = async (own) => {
    await step(own, 'charge', () => ran.push('charge'));
    await around(own, (inner) => step(inner, label, send, { atMostOnce: true }));
  };
  return { ran, work };
}
const sender = (op, work, options) => () =>
  op
    .instance((count, own) => work(own).then(() => created(count)), options)()
    .catch(ignore);

test.each([
  ['under a paused key', (own, mail) => mail(own), {}, ['mail']],
  [
    'inside a step that caught it',
    (own, mail) => step(own, 'order', (order) => mail(order).catch(ignore)),
    {},
    ['order/mail', 'order', 'key'],
  ],
  [
    'inside a step that threw, an unknown step and an unknown key',
    (own, mail) => step(own, 'order', (order) => step(order, 'notify', mail), { atMostOnce: true }),
    { atMostOnce: true },
    ['order/notify/mail', 'order', 'key'],
  ],
])('an unknown step %s runs again, and no other', async (_, around, options, forgotten) => {
  const op = operation();
  const { ran, work } = checkout(around);
  const send = sender(op, work, options);
  await send();
  const inspected = await inspect(op);
  const { expiresAt, graceSeconds } = await getItem(stepPkOf(op.pk, 'charge'));
  expect(inspected.stdout).toContain(`before ${new Date((expiresAt.N - graceSeconds.N) * 1000).toJSON()}`);
  expect(stepsIn(inspected)).toEqual(forgotten);
  await paste(inspected);
  expect([(await send()).statusCode, ran]).toEqual([201, ['charge', 'mail', 'mail']]);
  expect(commandsIn(await inspect(op))).toEqual([]);
});

test.each([
  ['quotes and dollar signs', `it's "$(touch a)" \`touch b\` $HOME; touch c \\ * !! ~ $& #`],
  ['a leading dash', '--with-steps'],
  ['control characters', "-\x1b[2J'\n\u202e\u{e0041}é\n"],
])('a key, a name and a label with %s reach forget as they are', async (_, text) => {
  const tableSchema = { partitionKey: "it's", ttlAttribute: '$ttl' };
  const tableName = `recovery-${randomUUID()}`;
  await createTable(client, tableName, tableSchema);
  const { ran, work } = checkout((own, mail) => mail(own).catch(ignore), text);
  const call = () =>
    once((_, own) => work(own), { client, tableName, tableSchema, name: text, key: () => text })();
  await call();
  const table = ['--table', tableName, '--table-schema', JSON.stringify(tableSchema)];
  const inspected = await command(['inspect', `--name=${text}`, ...table, '--', text]);
  expect(inspected.stdout).toMatch(/^[ -~é\n]+$/);
  await paste(inspected);
  await call();
  expect(ran).toEqual(['charge', 'mail', 'mail']);
});

test('each unknown step has its own commands, and --step gives only its own', async () => {
  const op = operation();
  const lose = (own, label) => step(own, label, fail, { atMostOnce: true }).catch(ignore);
  await sender(op, async (own) => {
    for (const label of ['mail', 'sms', 'a\0b']) await lose(own, label);
  })();
  const [whole, part] = await Promise.all([inspect(op), inspect(op, '--step', 'sms')]);
  expect([stepsIn(whole), stepsIn(part)]).toEqual([
    ['mail', 'key', 'sms', 'key'],
    ['sms', 'key'],
  ]);
  expect(whole.stdout).toContain('a shell cannot pass its label');
});

test('an unknown key is forgotten alone, with a warning about a step that is gone', async () => {
  const op = operation();
  await sender(op, (own) => step(own, 'charge', () => 1).then(fail), { atMostOnce: true })();
  await deleteItem(stepPkOf(op.pk, 'charge'));
  const inspected = await inspect(op);
  expect([stepsIn(inspected), inspected.stdout]).toEqual([
    ['key'],
    expect.stringMatching(/"charge"\] has expired/),
  ]);
});

test('there is no command while an attempt is running', async () => {
  const op = operation();
  await sender(op, checkout((own, mail) => mail(own)).work)();
  await op.paused(created, {}, context(600_000));
  const inspected = await inspect(op);
  expect([commandsIn(inspected), inspected.stdout]).toEqual([
    [],
    expect.stringContaining('while the key is running.'),
  ]);
});

test('after an interrupted forget --with-steps, the only command finishes it', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const { ran, work } = checkout((own, mail) => mail(own));
    await sender(op, work)();
    proxy.fail('release', () => errorReply(400, 'AccessDeniedException'));
    await commandVia(proxy, ['forget', op.key, '--org', 'acme', '--with-steps', '--yes']);
    await op.age(70_000);
    const inspected = await inspect(op, '--step', 'mail');
    expect(commandsIn(inspected)).toEqual([expect.stringMatching(/acme --with-steps --table/)]);
    await paste(inspected);
    await sender(op, work)();
    expect(ran).toEqual(['charge', 'mail', 'charge', 'mail']);
  }));
