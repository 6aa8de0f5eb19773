// What a kill is, and what it leaves.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { commit, downstreamKey, once, step, wrap } from '../../../lambda/wrap.ts';
import { crashTest } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs, client } from '../../support/harness.ts';
import { run } from '../../support/run.ts';
import { CREATED, errorOf, newShop, overHttp } from '../shop.ts';

const logged = captureLogs();

test("a killed attempt's catch and finally never run, and its takeover is not logged", async () => {
  const shop = newShop();
  const counts = { started: 0, caught: 0, ended: 0 };
  const handler = wrap(async (_, context) => {
    counts.started++;
    try {
      return await commit(context, shop.order(), CREATED);
    } catch (error) {
      counts.caught++;
      throw error;
    } finally {
      counts.ended++;
    }
  });
  await crashTest({ invoke: overHttp(handler), effects: shop.effects });
  // Two trials kill it inside the try: before the commit and after it.
  expect(counts).toEqual({ started: counts.ended + 2, caught: 0, ended: counts.ended });
  expect(logged('Took over')).toEqual([]);
});

test('a slow step beside the killed one is counted in its own trial', async () => {
  const shop = newShop();
  const handler = wrap((_, context) =>
    Promise.all([
      step(context, 'quick', () => 1),
      step(context, 'slow', () => shop.mail(150), { atMostOnce: true }),
    ]),
  );
  const { emails } = shop.effects;
  await crashTest({ invoke: overHttp(handler), effects: { emails } });
  const total = emails();
  await sleep(300);
  expect(emails()).toBe(total);
});

test('an inner once function is killed too, even if it is not given the context', async () => {
  const shop = newShop();
  const mail = once(() => shop.mail(), { name: 'mail', key: String });
  const handler = wrap(({ headers }) => mail(headers['idempotency-key']));
  const { findings } = await errorOf({ invoke: overHttp(handler), effects: shop.effects });
  expect(findings.map(({ moment }) => moment)).toEqual(['before function "mail" was recorded']);
});

test('it names the moments of a failed step, a seal, a pause and the steps after a commit', async () => {
  const fail = () => Promise.reject(new Error('Down'));
  const paused = once((_, ctx) => step(ctx, 'kept', () => 1).then(fail), { name: 'job', key: String });
  const handler = wrap(async ({ headers }, context) => {
    await step(context, 'freed', fail).catch(() => {});
    await step(context, 'sealed', fail, { atMostOnce: true }).catch(() => {});
    await paused(headers['idempotency-key'], context).catch(() => {});
    await commit(context, [], CREATED);
    await step(context, 'later', () => 1);
    return CREATED;
  });
  // Every attempt adds to this total, so every crash is a finding.
  let attempts = 0;
  const invoke = (key, context) => attempts++ >= 0 && overHttp(handler)(key, context);
  const { findings, message } = await errorOf({ invoke, effects: { attempts: () => attempts } });
  expect(findings.map(({ moment }) => moment)).toEqual(
    expect.arrayContaining([
      'after step "freed" failed, before it was freed for a retry',
      'after step "sealed" failed and its retries were blocked',
      'after step "kept" in function "job" was claimed, before it ran',
      'after function "job" failed and was paused for a retry',
      'after the handler committed and ended',
    ]),
  );
  expect(message).toMatch(/and \d+ more, which are in the error's findings/);
});

test('a lost reply reaches the engine, which sends the call again', async () => {
  const shop = newShop();
  const tokens = [];
  const watched = Object.assign(Object.create(client), {
    send(command, options) {
      if (command.input.ClientRequestToken) tokens.push(command.input.ClientRequestToken);
      return client.send(command, options);
    },
  });
  const handler = wrap((_, context) => commit(context, shop.order(), CREATED), { client: watched });
  await crashTest({ invoke: overHttp(handler), effects: shop.effects });
  expect(tokens.length - new Set(tokens).size).toBeGreaterThanOrEqual(1);
});

test('totals may be fractions, and may go down', async () => {
  let balance = 100;
  const handler = wrap(() => {
    balance -= 0.1;
  });
  const { findings, message } = await errorOf({
    invoke: overHttp(handler),
    effects: { balance: () => balance },
  });
  expect(findings).toMatchObject([{ expected: -0.1, actual: -0.2 }]);
  expect(message).toContain('The retry did it again');
});

test('two crash tests of one handler at once do not disturb each other', async () => {
  const shops = { safe: newShop(), unsafe: newShop() };
  const handler = wrap(async ({ headers }, context) => {
    const shop = shops[headers.shop];
    await step(context, 'charge', (ctx) =>
      shop.charge(headers.shop === 'safe' ? downstreamKey(ctx, 'a') : undefined),
    );
  });
  const optionsFor = (shop) => ({
    invoke: (key, context) => handler(event(key, { headers: { shop } }), context),
    effects: shops[shop].effects,
  });
  const [result, { findings }] = await Promise.all([
    crashTest(optionsFor('safe')),
    errorOf(optionsFor('unsafe')),
  ]);
  expect(result).toEqual({ trials: 14, unknown: 0 });
  expect(findings).toEqual([
    { moment: 'before step "charge" was recorded', effect: 'charges', expected: 1, actual: 2 },
  ]);
});

test('nothing is left running, after a pass, a failure or a hang', async () => {
  const { status, stdout, stderr } = await run(process.execPath, ['test/compatibility/testing/leftovers.ts']);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(JSON.parse(stdout)).toEqual({
    results: {
      middy: 'passed',
      express: 'passed',
      unawaited: 'passed',
      heartbeat: expect.stringContaining('not safe to retry'),
      hang: expect.stringContaining('The handler gave no answer in 15 s, in the clean run'),
      lock: expect.stringMatching(
        /no answer in 15 s, after a crash before step "a" was claimed.*finally never runs/,
      ),
    },
    left: [],
  });
});
