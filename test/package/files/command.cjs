// Runs the installed command against a local API and its table. A status other than 0 throws.
const execFile = require('node:util').promisify(require('node:child_process').execFile);
const { wrap } = require('middy-idempotency-key');
const { serve, startDynamoDB } = require('middy-idempotency-key/local');

// With --no, npx fails and does not look in the registry if the command is not installed.
const npx = async (...args) =>
  (await execFile('npx', ['--no', '--', 'middy-idempotency-key', ...args])).stdout;
const state = async () => JSON.parse(await npx('inspect', 'k', '--org', 'acme', '--json')).state;

(async () => {
  const database = await startDynamoDB({ engine: 'dynalite' });
  let runs = 0;
  const handler = wrap(async () => ({ statusCode: 201, body: String(++runs) }), { cacheBytes: 0 });
  const api = await serve({ $default: handler }, { org: 'acme' });
  const send = () => fetch(api.url, { method: 'POST', headers: { 'Idempotency-Key': 'k' } });

  const check = await npx('check', api.url, '-d', '{"cents":5}');
  await send();
  const states = [await state()];
  await npx('forget', 'k', '--org', 'acme', '--yes');
  states.push(await state());
  await send();
  console.log(JSON.stringify({ check, states, runs }));
  await api.stop().then(database.stop);
})();
