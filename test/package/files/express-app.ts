// Sends the manual's Express app one payment twice, and prints the statuses and how often it charged.
import { sign } from 'hono/jwt';
import { startDynamoDB } from 'middy-idempotency-key/local';
import { createApp } from './clinic-express.js';

async function main() {
  const database = await startDynamoDB();
  let charges = 0;
  const server = createApp('test', async () => `pi_${++charges}`).listen(0, '127.0.0.1');
  await new Promise((resolve) => server.once('listening', resolve));
  const exp = Math.floor(Date.now() / 1000) + 600;
  const send = async (role) => {
    const token = await sign(
      { tenant: 'north', role, iss: 'https://id.example.com', aud: 'clinic', exp },
      'test',
    );
    const headers = {
      Authorization: `Bearer ${token}`,
      'Idempotency-Key': 'k1',
      'Content-Type': 'application/json',
    };
    const url = `http://127.0.0.1:${server.address().port}/payments`;
    return (await fetch(url, { method: 'POST', headers, body: '{"customer":"cus_1","card":"pm_1"}' })).status;
  };
  const statuses = [await send('staff'), await send('viewer'), await send('staff')];
  console.log(JSON.stringify({ isCommonJs: typeof require === 'function', statuses, charges }));
  server.close().closeAllConnections();
  await database.stop();
}
main();
