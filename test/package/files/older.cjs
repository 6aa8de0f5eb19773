// A Middy chain that commits through a plain client. With "default", the middleware makes its own client.
const { ScanCommand } = require('@aws-sdk/client-dynamodb');
const middy = require('@middy/core');
const { commit, idempotency } = require('middy-idempotency-key');
const { serve, startDynamoDB } = require('middy-idempotency-key/local');

(async () => {
  const setEnvironment = process.argv[2] === 'default';
  const { client, tableName, stop } = await startDynamoDB({ setEnvironment });
  let runs = 0;
  async function respond(_event, context) {
    const Put = { TableName: tableName, Item: { pk: `order ${++runs}`, lines: [{ cents: 5 }] } };
    const refused = await commit(
      context,
      [{ Put: { ...Put, ConditionExpression: 'attribute_exists(pk)' } }],
      {},
    ).catch((error) => error.CancellationReasons.map(({ Code }) => Code));
    // Long enough to be stored as binary.
    return commit(context, [{ Put }], {
      statusCode: 201,
      headers: { 'X-Refused': refused },
      body: 'é'.repeat(5000),
    });
  }
  const options = setEnvironment ? {} : { client, tableName };
  const handler = middy(respond).use(idempotency({ ...options, cacheBytes: 0 }));
  const api = await serve({ $default: handler }, { org: 'acme' });
  const send = (body) => fetch(api.url, { method: 'POST', headers: { 'Idempotency-Key': 'k' }, body });
  const answers = [...(await Promise.all([send('a'), send('a')])), await send('b')];
  const { Items } = await client.send(new ScanCommand({ TableName: tableName }));
  console.log(
    JSON.stringify({
      statuses: answers.map(({ status }) => status),
      bodies: [await answers[0].text(), await answers[1].text()].map((text) => text === 'é'.repeat(5000)),
      refused: answers[0].headers.get('X-Refused'),
      orders: Items.filter(({ lines }) => lines),
    }),
  );
  await api.stop().then(stop);
})();
