// Sends one request twice to the README's handler.
import { serve, startDynamoDB } from 'middy-idempotency-key/local';
import { handler } from './refunds.ts';

const database = await startDynamoDB();
const api = await serve({ 'POST /refunds': handler });
async function send() {
  const reply = await fetch(`${api.url}/refunds`, { method: 'POST', headers: { 'Idempotency-Key': 'k1' } });
  return {
    status: reply.status,
    replayed: reply.headers.has('Idempotent-Replayed'),
    body: await reply.text(),
  };
}
console.log(JSON.stringify([await send(), await send()]));
await api.stop().then(database.stop);
