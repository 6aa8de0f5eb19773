import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { describe, expect, test } from '@jest/globals';
import { commit, downstreamKey, wrap } from '../../lambda/wrap.ts';
import { committing, EFFECTS, effect, effectItems, effectsOf, failingEffect } from '../support/effects.ts';
import { context, event } from '../support/events.ts';
import {
  captureLogs,
  created,
  deleteItem,
  FORMS,
  GONE,
  IN_PROGRESS,
  newClient,
  operation,
  REUSED,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';
import { noise } from '../support/random.ts';

captureLogs();

const swallowing =
  (respond) =>
  (...args) =>
    respond(...args).catch(() => ({ statusCode: 200, body: 'swallowed' }));
const ENDINGS = [
  ['throws', (respond) => respond],
  ['answers 200', swallowing],
];
const unkeyed = (op, respond, options) => op.instance(respond, options).handler(event(undefined), context());

describe.each(FORMS)('commit, through %s', (_, protect) => {
  test('writes the items and the record in one call, and its response replays', () =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      const send = op.instance(committing(op), { client: proxy.client });
      const first = await send();
      expect(await send()).toEqual(replayOf(first));
      expect(proxy.steps()).toEqual(['claim', 'commit']);
      expect(await op.instance()()).toEqual(replayOf(first));
      expect(await effectsOf(op)).toEqual(['1']);
    }));

  test.each([
    ['throws', () => Promise.reject(new Error('afterwards'))],
    ['answers 500', () => ({ statusCode: 500 })],
    ['answers something else', () => created(0)],
  ])('the committed response replays when the handler then %s', async (_, then) => {
    const op = operation(protect);
    const response = { ...created(1), cookies: ['a=b'] };
    await op
      .instance((_run, own) => commit(own, [], response).then(then))()
      .catch(() => {});
    expect(await op.instance()()).toEqual(replayOf({ ...response, cookies: undefined }));
    expect(op.kinds()).toEqual(['ran', 'replayed']);
  });

  test("a failed condition writes nothing and throws the SDK's error, and the handler may commit again", async () => {
    const op = operation(protect);
    let caught;
    const first = await op.instance(async (run, own) => {
      caught = await commit(own, [effect(op, 'first try'), failingEffect(op)], created(0)).catch(
        (error) => error,
      );
      return committing(op)(run, own);
    })();
    expect(caught.name).toBe('TransactionCanceledException');
    expect(caught.CancellationReasons.map(({ Code }) => Code)).toEqual(['None', 'ConditionalCheckFailed']);
    expect(await effectsOf(op)).toEqual(['1']);
    expect(await op.instance()()).toEqual(replayOf(first));
  });

  test('after a failed condition, a throw frees the key and an answer is stored', async () => {
    const op = operation(protect);
    const failing = (run, own) => commit(own, [failingEffect(op)], created(run));
    await expect(op.instance(failing)()).rejects.toMatchObject({ name: 'TransactionCanceledException' });
    await op.instance(swallowing(failing))();
    expect((await op.instance()()).body).toBe('swallowed');
    expect(op.kinds()).toEqual(['freed', 'ran', 'replayed']);
  });

  describe.each(ENDINGS)('whether the handler then %s', (_, guard) => {
    test.each(['wait', 'race'])(
      "in '%s' mode a request that lost its key writes nothing and replays the winner",
      async (concurrency) => {
        const op = operation(protect);
        let wentOn = false;
        const loser = await op.paused(
          guard((...args) => committing(op)(...args).then(() => (wentOn = true))),
          { concurrency },
        );
        if (concurrency === 'wait') await op.endLease();
        const winner = await op.instance(committing(op), { concurrency })();
        expect(await loser.resume()).toEqual(replayOf(winner));
        expect([wentOn, await effectsOf(op), op.kinds()]).toEqual([false, ['2'], ['ran', 'replayed']]);
      },
    );

    test('a request whose successor is still running gets the 429, and one that raced another body the 409', async () => {
      const op = operation(protect);
      const stale = await op.paused(guard(committing(op)), { waitMs: 50 });
      await op.endLease();
      await op.paused();
      expect(refusalOf(await stale.resume())).toEqual(IN_PROGRESS);

      const raced = operation(protect);
      const loser = await raced.paused(guard(committing(raced)), { concurrency: 'race' });
      await raced.instance()({ body: 'other' });
      expect(refusalOf(await loser.resume())).toEqual(REUSED);
      expect([await effectsOf(op), await effectsOf(raced)]).toEqual([[], []]);
    });
  });
});

// Each waits for its deadline, so these stand outside the block above, where they would wait one after another.
test.concurrent.each(
  FORMS.flatMap(([form, protect]) => ENDINGS.map(([ending, guard]) => [form, ending, protect, guard])),
)(
  'commit, through %s whether the handler then %s with no verdict the caller gets a 503, and the claim stays for the transaction to land on',
  (_form, _ending, protect, guard) =>
    withProxy(async (proxy) => {
      const op = operation(protect);
      proxy.fail('commit', 'a late delivery', Infinity);
      const send = op.instance(guard(committing(op)), { client: proxy.client });
      expect(refusalOf(await send({}, context(5000)))).toEqual(UNAVAILABLE);
      expect([await effectsOf(op), await op.state()]).toEqual([[], 'running']);
      await proxy.deliverLate();
      expect((await send()).headers).toEqual({ 'X-Run': '1', 'Idempotent-Replayed': 'true' });
      expect(await effectsOf(op)).toEqual(['1']);
    }),
);

test.concurrent('when every reply is lost, a read of its own record means success', () =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('commit', 'a lost reply', Infinity);
    const response = await op.instance(committing(op), { client: proxy.client })({}, context(5000));
    expect([response.headers, await effectsOf(op), op.kinds()]).toEqual([{ 'X-Run': '1' }, ['1'], ['ran']]);
  }));

test.concurrent("conflicts that never end are the handler's error, and free the key", () =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail('commit', 'a transaction conflict', Infinity);
    const send = op.instance(committing(op), { client: proxy.client });
    await expect(send({}, context(8000))).rejects.toMatchObject({ name: 'TransactionCanceledException' });
    expect([await effectsOf(op), op.kinds()]).toEqual([[], ['freed']]);
  }));

test.concurrent("when the record's guard never gets a verdict, a failed write is not taken for the handler's", () =>
  withProxy(async (proxy) => {
    const op = operation();
    const CancellationReasons = [{ Code: 'ConditionalCheckFailed' }, { Code: 'ThrottlingError' }];
    proxy.fail(
      'commit',
      () => errorReply(400, 'TransactionCanceledException', { CancellationReasons }),
      Infinity,
    );
    const options = { client: proxy.client, concurrency: 'race' };
    const loser = await op.paused(swallowing(committing(op)), options, context(5000));
    const winner = await op.instance(committing(op))();
    expect(await loser.resume()).toEqual(replayOf(winner));
  }));

test('a repeat that is cancelled by its own earlier copy is a success', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const CancellationReasons = [{ Code: 'ConditionalCheckFailed' }, { Code: 'ConditionalCheckFailed' }];
    proxy.fail(
      'commit',
      async (call) =>
        (await call.deliver()) && errorReply(400, 'TransactionCanceledException', { CancellationReasons }),
    );
    const response = await op.instance(committing(op), { client: proxy.client })();
    expect([response.headers, await effectsOf(op)]).toEqual([{ 'X-Run': '1' }, ['1']]);
  }));

test.each([
  ['commits again', (op, own) => commit(own, [effect(op, 'second')], created(2))],
  ['answers 404', () => ({ statusCode: 404 })],
  ['answers 403', () => ({ statusCode: 403 })],
])(
  'if a stray copy of a rejected commit lands before the handler %s, the caller is told what was written',
  (_, then) =>
    withProxy(async (proxy) => {
      const op = operation();
      const CancellationReasons = [{ Code: 'ConditionalCheckFailed' }, { Code: 'None' }];
      proxy.fail('commit', 'a late delivery');
      proxy.fail('commit', () => errorReply(400, 'TransactionCanceledException', { CancellationReasons }));
      const first = created(1);
      const response = await op.instance(
        async (_run, own) => {
          await commit(own, [effect(op, 'first')], first).catch(() => proxy.deliverLate());
          return then(op, own);
        },
        { client: proxy.client },
      )();
      expect([response, await effectsOf(op)]).toEqual([replayOf(first), ['first']]);
    }),
);

test.each([
  ['with a key', (op, respond) => op.instance(respond)()],
  ['with none', unkeyed],
])('%s, a second commit is an error, even if the two are started together', async (_, send) => {
  const op = operation();
  let results;
  await send(op, async (_run, own) => {
    results = await Promise.allSettled(['a', 'b'].map((name) => commit(own, [effect(op, name)], name)));
  });
  expect(results.map(({ value, reason }) => value ?? reason.message)).toEqual([
    'a',
    expect.stringContaining('already'),
  ]);
  expect(await effectsOf(op)).toEqual(['a']);
});

test('a commit that the handler did not await is waited for', async () => {
  const op = operation();
  await op.instance((run, own) => {
    committing(op)(run, own);
    return { statusCode: 500 };
  })();
  expect([await effectsOf(op), op.kinds()]).toEqual([['1'], ['ran']]);
});

test('with no key it is a plain transaction, retried under one token', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const options = { client: proxy.client, tableName: 'not-needed' };
    const once = (run, own) =>
      commit(own, [effect(op, run, { ConditionExpression: 'attribute_not_exists(op)' })], run);
    proxy.fail('commit', 'a transaction conflict');
    proxy.fail('commit', 'a lost reply');
    expect([await unkeyed(op, once, options), await unkeyed(op, once, options)]).toEqual([1, 2]);
    expect(await unkeyed(op, (_run, own) => commit(own, [], 'nothing to write'), options)).toBe(
      'nothing to write',
    );
    expect(await effectsOf(op)).toEqual(['1', '2']);
  }));

test('a large response commits with its pieces, and one that cannot be stored with a 410', async () => {
  const op = operation();
  const body = noise(5_000_000);
  await op.instance(committing(op, () => ({ statusCode: 201, body })))();
  expect((await op.instance()()).body === body).toBe(true);

  const other = operation();
  await other.instance(committing(other, () => ({ statusCode: 201, body: new ReadableStream() })))();
  expect([refusalOf(await other.instance()()), await effectsOf(other)]).toEqual([GONE, ['1']]);
});

test("a document client's marshalling options apply, and a plain client is left as it was", async () => {
  const op = operation();
  const respond = (run, own) =>
    commit(
      own,
      [{ Put: { TableName: EFFECTS, Item: { op: op.key, run: 'x', tags: { gone: undefined, empty: '' } } } }],
      created(run),
    );
  const plain = newClient();
  await expect(op.instance(respond, { client: plain })()).rejects.toThrow('removeUndefinedValues');
  expect(plain.config).not.toHaveProperty('translateConfig');

  const marshallOptions = { removeUndefinedValues: true, convertEmptyValues: true };
  const first = await op.instance(respond, {
    client: DynamoDBDocumentClient.from(newClient(), { marshallOptions }),
  })();
  expect((await effectItems(op))[0].tags).toEqual({ M: { empty: { NULL: true } } });
  expect(await op.instance()()).toEqual(replayOf(first));
});

test('it takes 99 writes and no more', async () => {
  const op = operation();
  const writing = (count) => (run, own) =>
    commit(
      own,
      Array.from({ length: count }, (_, n) => effect(op, n)),
      created(run),
    );
  await expect(op.instance(writing(100))()).rejects.toThrow('at most 99');
  await op.instance(writing(99))();
  expect(await effectsOf(op)).toHaveLength(99);
});

test('both helpers throw on a context that the middleware has not seen', async () => {
  await expect(commit(context(), [], {})).rejects.toThrow('has not seen');
  await expect(operation().instance((_run, own) => commit({ ...own }, [], {}))()).rejects.toThrow(
    'not a copy',
  );
  expect(() => downstreamKey(undefined, 'refund')).toThrow('has not seen');
});

describe('downstreamKey', () => {
  const keyFor = async (request, label = 'refund') => {
    const handler = wrap(async (_event, own) => ({ statusCode: 500, body: downstreamKey(own, label) }));
    const { body } = await handler(request, context());
    // The failure has paused the key, which would refuse another body.
    await deleteItem('acme#downstream');
    return body;
  };

  test('is the same on every attempt, and in every release', async () => {
    const keys = [await keyFor(event('downstream')), await keyFor(event('downstream'))];
    expect(keys).toEqual([
      'JxfOfMKewHUxpVHyms60IKI_f08jG0sLzxhvUzoqYJM',
      'JxfOfMKewHUxpVHyms60IKI_f08jG0sLzxhvUzoqYJM',
    ]);
  });

  test('differs for another org, key, request or label, and for each invocation with no key', async () => {
    const keys = [
      await keyFor(event('downstream')),
      await keyFor(event('downstream', { org: 'globex' })),
      await keyFor(event('downstream-2')),
      await keyFor(event('downstream', { body: 'other' })),
      await keyFor(event('downstream'), 'email'),
      await keyFor(event(undefined)),
      await keyFor(event(undefined)),
    ];
    expect(new Set(keys).size).toBe(keys.length);
    for (const key of keys) expect(key).toMatch(/^[\w-]{43}$/);
  });

  test('is stable within an invocation that has no key', async () => {
    const [one, two] = await unkeyed(operation(), (_run, own) => [
      downstreamKey(own, 'a'),
      downstreamKey(own, 'a'),
    ]);
    expect(one).toBe(two);
  });
});
