// One process that serves a checkout with three effects, until it is killed.
import { randomUUID } from 'node:crypto';
import { PutCommand } from '@aws-sdk/lib-dynamodb';
import { json } from '../../../lambda/api/http.ts';
import { commit, downstreamKey, IdempotencyError, step, wrap } from '../../../lambda/wrap.ts';
import { perilously, readSettings, serveInPool } from '../victim.ts';

const { paymentsUrl, mailerUrl, withoutSteps } = readSettings();

async function post(url, body, headers) {
  const init = { method: 'POST', headers, body: JSON.stringify(body), signal: AbortSignal.timeout(30_000) };
  return (await (await fetch(url, init)).json()).id;
}

await serveInPool('POST /checkout', 'orders', (TableName, client) => {
  const part = (context, label, effect, options) => {
    const run = (ctx) => perilously(label, () => effect(ctx));
    return withoutSteps ? run(context) : step(context, label, run, options);
  };

  async function saveOrder(ctx, Item) {
    if (!withoutSteps) return commit(ctx, [{ Put: { TableName, Item } }], Item.id);
    // Outside a step, `commit` would finish the request before the email is sent.
    await client.send(new PutCommand({ TableName, Item }));
    return Item.id;
  }

  return wrap(async (event, context) => {
    const { cart } = JSON.parse(event.body);
    const chargeId = await part(context, 'charge', (ctx) =>
      post(paymentsUrl, { cart }, { 'Idempotency-Key': downstreamKey(ctx, 'charge') }),
    );
    const orderId = await part(context, 'order', (ctx) =>
      saveOrder(ctx, { id: randomUUID(), cart, chargeId }),
    );
    const emailId = await part(context, 'email', () => post(mailerUrl, { cart, orderId }), {
      atMostOnce: true,
    }).catch((error) => {
      if (error instanceof IdempotencyError && error.code === 'idempotency_outcome_unknown') return 'unknown';
      throw error;
    });
    return json(201, { chargeId, orderId, emailId });
  });
});
