// A faulty link between a real client and the local gateway.
import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { serve } from '../../local/index.ts';
import { listen } from '../../local/listen.ts';
import { operation } from './harness.ts';

// With these three, the server has done its work and the caller does not get to know.
export const lose = (outgoing) => outgoing.destroy();
export const breakOff = (outgoing, { statusCode, headers }, body) =>
  outgoing
    .writeHead(statusCode, { ...headers, 'content-length': body.length })
    .write(body.subarray(0, body.length >> 1), () => outgoing.socket.end());
export const answer =
  (status, headers = {}) =>
  (outgoing) =>
    outgoing.writeHead(status, { 'Content-Type': 'application/json', ...headers }).end('{"from":"the link"}');

const deliver = (outgoing, { statusCode, headers }, body) =>
  outgoing.writeHead(statusCode, headers).end(body);

/** Passes every request on. The nth response meets the nth fault, and later ones get through. */
export async function withLink(target, faults, use) {
  const sent = [];
  const server = createServer(async (incoming, outgoing) => {
    const { url, method, headers } = incoming;
    const body = await buffer(incoming);
    const fault = faults[sent.length] ?? deliver;
    sent.push({
      url,
      key: headers['idempotency-key'],
      type: headers['content-type'],
      atMs: performance.now(),
    });
    const [response] = await once(request(target + url, { method, headers }).end(body), 'response');
    fault(outgoing, response, await buffer(response));
  });
  try {
    return await use({ url: `http://127.0.0.1:${await listen(server, 0)}`, sent });
  } finally {
    server.close().closeAllConnections();
  }
}

/** A protected API behind such a link. It says which run answered and what it got, and `/old` moved to `/new`. */
export async function withApi(faults, use) {
  const op = operation();
  const { handler } = op.instance(async (run, _context, { rawPath, headers, body, isBase64Encoded }) => {
    if (rawPath === '/old') return { statusCode: 308, headers: { Location: '/new' } };
    const received = new Response(Buffer.from(body, isBase64Encoded ? 'base64' : 'utf8'), { headers });
    const file = isBase64Encoded && (await received.formData()).get('file');
    const got = file ? [...new Uint8Array(await file.arrayBuffer())] : await received.json();
    return {
      statusCode: 201,
      headers: { 'Content-Type': 'application/json' },
      body: JSON.stringify({ run, got }),
    };
  });
  const gateway = await serve({ 'POST /{name}': handler }, { org: 'acme' });
  try {
    return await withLink(gateway.url, faults, (link) => use({ ...link, op }));
  } finally {
    await gateway.stop();
  }
}

/** Not UTF-8, and with a line that starts as a delimiter does. */
export const FILE_BYTES = [0xff, 0, 13, 10, 45, 45, 0xfe];
export const newFile = (bytes = FILE_BYTES) => new File([new Uint8Array(bytes)], 'scan.bin');
