// Both functions under `node --test`, from CommonJS. The handler is in a Middy chain, whose timers a kill must clear.
const assert = require('node:assert');
const { test } = require('node:test');
const { commit, idempotency, step } = require('middy-idempotency-key');
const { startDynamoDB } = require('middy-idempotency-key/local');
const { crashTest, testContext } = require('middy-idempotency-key/testing');

const post = (key) => ({
  httpMethod: 'POST',
  path: '/',
  headers: { 'Idempotency-Key': key },
  requestContext: {},
});

test('testContext', async () => {
  const context = testContext();
  await commit(context, [{ Put: { TableName: 'orders', Item: { id: '1' } } }], undefined);
  assert.equal(context.writes.length, 1);
});

test('crashTest, with the handler from one build and the test from either', async () => {
  const { default: middy } = await import('@middy/core');
  const database = await startDynamoDB();
  let emails = 0;
  const optionsWith = (atMostOnce) => {
    const handler = middy(async (_event, context) => {
      await step(context, 'receipt', () => void emails++, { atMostOnce });
      return { statusCode: 201 };
    }).use(idempotency({ org: 'shop' }));
    return { invoke: (key, context) => handler(post(key), context), effects: { emails: () => emails } };
  };
  try {
    for (const check of [crashTest, (await import('middy-idempotency-key/testing')).crashTest]) {
      await assert.rejects(check(optionsWith(false)), /emails: 2, not 1/);
      assert.deepEqual(await check(optionsWith(true)), { trials: 14, unknown: 2 });
    }
  } finally {
    await database.stop();
  }
  // Middy's early timeout would keep the process alive for half a minute.
  assert.ok(!process.getActiveResourcesInfo().includes('Timeout'));
});
