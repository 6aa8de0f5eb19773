// What `inspect` says that a retry will meet, against what the retry then meets. And the runbook's advice on pauses.
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { stepPkOf } from '../../../lambda/idempotency/store/keys.ts';
import { downstreamKey, step } from '../../../lambda/wrap.ts';
import { command } from '../../support/command.ts';
import { context } from '../../support/events.ts';
import {
  age,
  captureLogs,
  created,
  deleteItem,
  getItem,
  operation,
  putItem,
  REUSED,
  refusalOf,
} from '../../support/harness.ts';

captureLogs();

const fail = () => Promise.reject(new Error('The service timed out'));
const run = async (verb, op, ...flags) => (await command([verb, op.key, '--org', 'acme', ...flags])).stdout;
const stateLineOf = async (op, ...flags) => /^state +(.*)$/m.exec(await run('inspect', op, ...flags))[1];

/** An attempt that does `work`, and never ends. */
const hang = (op, work) =>
  new Promise((resolve) => {
    op.instance(async (_, ctx) => resolve(await work(ctx)) ?? new Promise(() => {}))({}, context(600_000));
  });

const stuckMail = (op) =>
  hang(
    op,
    (ctx) =>
      new Promise((resolve) => step(ctx, 'mail', () => new Promise(() => resolve()), { atMostOnce: true })),
  );

describe('with a step', () => {
  const mail = (work, options) => (ctx) => step(ctx, 'mail', work, options);
  const edit = (change) => async (op) => putItem(change(await getItem(stepPkOf(op.pk, 'mail'))));
  const claim = (leaseMs) =>
    edit(({ recordId, json, ...item }) => ({
      ...item,
      ownerToken: recordId,
      leaseEndsAtMs: { N: String(Date.now() + leaseMs) },
    }));
  const sent = mail(() => 'sent');

  /** How the step's item comes about, what `inspect` says of it, and the status of a retry that reaches it. */
  const STEPS = {
    finished: [sent, undefined, /runs it again, and skips its finished steps/, 201],
    unknown: [
      mail(fail, { atMostOnce: true }),
      undefined,
      /\["mail"\] gets the 410 \(idempotency_outcome_unknown/,
      410,
    ],
    'not kept': [
      sent,
      edit(({ json, ...item }) => ({ ...item, pieces: { N: '0' } })),
      /410 \(idempotency_response_unavailable/,
      410,
    ],
    failed: [mail(fail, { shouldRetry: false }), undefined, /\["mail"\] gets the same error/, 'threw'],
    running: [sent, claim(600_000), /\["mail"\] waits .* 429/, 429],
    abandoned: [sent, claim(-1000), /runs it again;/, 201],
    forgotten: [sent, (op) => deleteItem(stepPkOf(op.pk, 'mail')), /runs it again;/, 201],
    unreadable: [
      sent,
      edit((item) => ({ ...item, formatVersion: { N: '9' } })),
      /\["mail"\] gets the 503/,
      503,
    ],
    damaged: [sent, edit((item) => ({ ...item, json: { S: '{' } })), /\["mail"\] gets the 503/, 503],
    "another request's": [
      sent,
      edit((item) => ({ ...item, fingerprint: { S: 'x'.repeat(43) } })),
      /\["mail"\] gets the 409/,
      409,
    ],
  };

  const attempt = (op, work, statusCode, options) =>
    op.instance(
      (_, ctx) =>
        work(ctx)
          .catch(() => {})
          .then(() => ({ statusCode })),
      options,
    )();
  const retry = (op) =>
    op
      .instance((count, ctx) => sent(ctx).then(() => created(count)), { waitMs: 0 })()
      .then(
        ({ statusCode }) => statusCode,
        () => 'threw',
      );

  test.each(Object.entries(STEPS))(
    'that is %s, under a paused key',
    async (_, [work, change, says, status]) => {
      const op = operation();
      await attempt(op, work, 500);
      await change?.(op);
      const line = await stateLineOf(op);
      expect(line).toMatch(says);
      expect(line.includes(', but ')).toBe(status !== 201);
      expect(await retry(op)).toBe(status);
    },
  );

  const [lost] = STEPS.unknown;
  const retried = async (op) => {
    await attempt(op, lost, 500);
    await hang(op, () => {});
  };
  test.each([
    [
      'abandoned',
      (op) => retried(op).then(() => op.age(700_000)),
      /\["mail"\] gets the 410/,
      /a retry gets the 410/,
      410,
    ],
    [
      'running',
      retried,
      /a retry waits.*\["mail"\] may or may not/,
      /no retry reaches it while the key is running/,
      429,
    ],
    [
      'finished',
      (op) => attempt(op, lost, 200),
      /gets what is stored.*\["mail"\] may or may not/,
      /while the key is finished/,
      200,
    ],
    [
      'unknown',
      (op) => attempt(op, lost, 500, { atMostOnce: true }),
      /a retry gets the 410/,
      /while the key is unknown/,
      410,
    ],
  ])('that is unknown, under a key that is %s', async (state, prepare, ofKey, ofStep, status) => {
    const op = operation();
    await prepare(op);
    const lines = await Promise.all([stateLineOf(op), stateLineOf(op, '--step', 'mail')]);
    expect(lines).toEqual([
      expect.stringMatching(`^${state} .*${ofKey.source}`),
      expect.stringMatching(ofStep),
    ]);
    expect(await retry(op)).toBe(status);
  });

  test('that is unknown inside a finished one, a retry is not stopped', async () => {
    const op = operation();
    const order = (ctx) => step(ctx, 'order', (inner) => lost(inner).catch(() => 'no mail'));
    await attempt(op, order, 500);
    expect(await stateLineOf(op)).toMatch(/skips its finished steps/);
    expect(await stateLineOf(op, '--step', 'order', '--step', 'mail')).toMatch(
      /while the step \["order"\] is finished/,
    );
    expect((await op.instance((count, ctx) => order(ctx).then(() => created(count)))()).statusCode).toBe(201);
  });

  test('that a crash left unlisted, it promises nothing, and list has the step', async () => {
    const op = operation();
    await stuckMail(op);
    await Promise.all([op.age(700_000), age(stepPkOf(op.pk, 'mail'), 700_000)]);
    expect(await stateLineOf(op)).toMatch(/^abandoned .*a step that is not listed may stop it/);
    expect((await command(['list'])).stdout).toMatch(
      new RegExp(`abandoned .*${op.key}.*unknown step \\["mail"\\]`),
    );
    expect(await retry(op)).toBe(410);
  });
});

describe('a checkout whose charge went through and timed out', () => {
  async function halfDone() {
    const op = operation();
    const charges = new Set();
    const orders = [];
    const send = op.instance(async (count, ctx) => {
      charges.add(downstreamKey(ctx, 'charge'));
      if (count === 1) await fail();
      orders.push(count);
      return created(count);
    });
    const requestId = randomUUID();
    const requestContext = { requestId, http: { method: 'POST' }, authorizer: { lambda: { orgId: 'acme' } } };
    const startedAt = Date.now();
    await send({ body: '{"cart":7}', requestContext }).catch(() => {});
    return { op, send, charges, orders, requestId, startedAt };
  }
  const rowOf = async (op) =>
    (await command(['list', '--json'])).stdout.split('\n').find((line) => line.includes(op.key));

  test('is finished by an operator who sends the same request, and by no other', async () => {
    const { op, send, charges, orders, requestId, startedAt } = await halfDone();
    const { lastAttemptAt, ...row } = JSON.parse(await rowOf(op));
    expect(row).toEqual({ org: 'acme', key: op.key, state: 'paused', unknownSteps: [], requestId });
    expect(Date.parse(lastAttemptAt)).toBeGreaterThanOrEqual(startedAt);
    expect(JSON.parse(await run('inspect', op, '--json'))).toMatchObject({
      state: 'paused',
      lastAttemptAt,
      requestId,
    });
    expect(await run('inspect', op)).toMatch(
      new RegExp(
        `gave out a downstreamKey.*409\\)\nlast tried +${lastAttemptAt} by request "${requestId}"\n`,
      ),
    );

    expect(refusalOf(await send({ body: '{"cart": 7}' }))).toEqual(REUSED);
    expect((await send({ body: '{"cart":7}' })).statusCode).toBe(201);
    expect([charges.size, orders.length, await rowOf(op)]).toEqual([1, 1, undefined]);
  });

  test.each([[[]], [['--with-steps']]])(
    'is charged twice after forget %j and another body, as it warns',
    async (flags) => {
      const { op, send, charges } = await halfDone();
      expect(await run('forget', op, '--yes', ...flags)).toMatch(/can happen twice\.\nForgotten/);
      expect(await op.item()).toBeUndefined();
      await send({ body: '{"cart":8}' });
      expect(charges.size).toBe(2);
    },
  );
});
