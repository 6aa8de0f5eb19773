// An unbundled function whose `wrap` comes from one copy of the package, and whose helpers from the other.
const { idempotentFetch } = require('middy-idempotency-key/client');
const { serve, startDynamoDB } = require('middy-idempotency-key/local');

async function replay({ wrap }, { commit, downstreamKey, step }, key) {
  let runs = 0;
  async function respond(_event, context) {
    const run = await step(context, 'count', () => ++runs);
    // Long enough to be compressed.
    const body = downstreamKey(context, 'body').repeat(100);
    await commit(context, [], { statusCode: 201, headers: { 'X-Run': run }, body });
    // If the commit did not reach the wrapper, this frees the key.
    return { statusCode: 403 };
  }
  const api = await serve({ $default: wrap(respond, { cacheBytes: 0 }) }, { org: 'acme' });
  const send = () => idempotentFetch(api.url, { method: 'POST', headers: { 'Idempotency-Key': key } });
  const retry = await send().then(send);
  const { length } = await retry.text();
  await api.stop();
  return [retry.status, retry.headers.get('Idempotent-Replayed'), length, runs];
}

(async () => {
  const [required, imported] = [require('middy-idempotency-key'), await import('middy-idempotency-key')];
  const database = await startDynamoDB();
  const replays = [await replay(required, imported, 'one'), await replay(imported, required, 'two')];
  console.log(
    JSON.stringify({ engine: database.engine, twoCopies: required.wrap !== imported.wrap, replays }),
  );
  await database.stop();
})();
