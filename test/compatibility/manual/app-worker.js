// Serves a printed app whose services are mocks in the test's process, and sends the test its URL.
import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { listen } from '../../../local/listen.ts';

const { file, payments, mail } = JSON.parse(process.argv[2]);
const post = async (url, body, headers) =>
  (await (await fetch(url, { method: 'POST', headers, body: JSON.stringify(body) })).json()).id;
const charge = (customer, card, key) => post(payments, { customer, card }, { 'Idempotency-Key': key });
const sendMail = (to) => post(mail, { to });

const { createApp } = await import(file);
const listener = file.includes('express')
  ? createApp('test', charge)
  : getRequestListener(createApp('test', { charge, sendMail }).fetch);
process.on('disconnect', () => process.exit());
process.send(`http://127.0.0.1:${await listen(createServer(listener), 0)}`);
