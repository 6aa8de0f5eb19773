// npm run demo: the same writes over a link that loses responses, first without keys and then with them.
import { createServer, request } from 'node:http';
import { idempotentFetch } from '../client/idempotent-fetch.ts';
import { listen } from '../local/listen.ts';
import { startSample } from './sample.ts';

const WRITES = 20;
const LOSE_EVERY = 3;

const api = await startSample({
  endpoint: process.env.DYNAMODB_ENDPOINT || undefined,
  tablePrefix: `demo-${Date.now()}-`,
}).catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});

// Every request reaches the API, but some connections break before the response gets back.
let sent = 0;
let lost = 0;
const link = createServer((incoming, outgoing) => {
  const { url, method, headers } = incoming;
  const onward = request(`${api.url}${url}`, { method, headers }, (response) => {
    if (++sent % LOSE_EVERY === 0) {
      lost++;
      response.resume();
      outgoing.destroy();
    } else {
      response.pipe(outgoing.writeHead(response.statusCode ?? 502, response.headers));
    }
  });
  incoming.pipe(onward);
});
const linkUrl = `http://127.0.0.1:${await listen(link, 0)}/api/v1/agents`;

type Send = (url: string, init: RequestInit) => Promise<Response>;

const retryBlindly: Send = (url, init) => fetch(url, init).catch(() => fetch(url, init));
const retryWithKey: Send = (url, init) => idempotentFetch(url, init, { baseDelayMs: 20 });

async function round(title: string, apiKey: string, send: Send): Promise<void> {
  sent = lost = 0;
  const headers = { Authorization: `Bearer ${apiKey}`, 'Content-Type': 'application/json' };
  for (let n = 1; n <= WRITES; n++) {
    const body = JSON.stringify({ handle: `agent-${n}`, name: `Agent ${n}`, instructions: 'Be brief.' });
    const response = await send(linkUrl, { method: 'POST', headers, body });
    const text = await response.text();
    if (response.status !== 201) throw new Error(`The API answered ${response.status}: ${text}`);
  }
  const { data } = (await (await fetch(`${api.url}/api/v1/agents`, { headers })).json()) as {
    data: unknown[];
  };
  console.log(`${title} ${data.length} agents, ${data.length - WRITES} duplicates (${lost} responses lost)`);
}

try {
  console.log(
    `Creating ${WRITES} agents, with retries, over a link that loses one response in ${LOSE_EVERY}.\n`,
  );
  await round('Without keys:', 'local-acme', retryBlindly);
  await round('With keys:   ', 'local-globex', retryWithKey);
} finally {
  link.close().closeAllConnections();
  await api.stop();
}
