// Whether a page on another origin could send the key and read the answers.

import { Failure } from '../failure.ts';
import type { Request } from './curl.ts';
import { type Reply, send } from './send.ts';

/** A browser sends these without asking, or sets them itself. */
const UNASKED =
  /^(accept|accept-language|content-language|cookie|host|origin|referer|user-agent|connection|sec-.*)$/;
const SIMPLE_TYPES = /^(application\/x-www-form-urlencoded|multipart\/form-data|text\/plain)\s*(;|$)/i;
const WORTH_READING = ['Idempotent-Replayed', 'Retry-After', 'X-Should-Retry'];

/** `answers` came from the middleware, which skips any CORS middleware inside it. */
export async function checkCors(request: Request, origin: string, answers: Reply[]): Promise<string> {
  const { url, method, headers } = request;
  const names = [...headers.keys()]
    .filter((name) => !UNASKED.test(name))
    .filter((name) => name !== 'content-type' || !SIMPLE_TYPES.test(String(headers.get(name))))
    .sort();
  const question = new Map([
    ['origin', [origin]],
    ['access-control-request-method', [method]],
    ['access-control-request-headers', [names.join(',')]],
  ]);
  const preflight = await send({ url, method: 'OPTIONS', headers: question, body: Buffer.alloc(0) });
  const allowsOrigin = (reply: Reply): boolean =>
    ['*', origin].includes(reply.headers['access-control-allow-origin'] ?? '');

  if (preflight.unknownRoute) {
    throw new Failure(`the preflight got ${preflight.status}. Likely cause: this URL has no OPTIONS route.`);
  }
  if (preflight.status >= 300) {
    throw new Failure(
      `the preflight got ${preflight.status}. Likely cause: no CORS settings, or OPTIONS needs credentials.`,
    );
  }
  if (!allowsOrigin(preflight)) throw new Failure(`add ${origin} to the allowed origins.`);
  if (method !== 'POST' && !lists(preflight, 'allow-methods', method)) {
    throw new Failure(`add ${method} to the allowed methods.`);
  }
  const barred = names.filter((name) => !lists(preflight, 'allow-headers', name));
  if (barred.length > 0) throw new Failure(`add ${barred.join(', ')} to the allowed headers.`);
  if (!answers.every(allowsOrigin)) {
    throw new Failure(
      'a replay or a refusal lacks Access-Control-Allow-Origin. Likely cause: CORS is applied inside the middleware.',
    );
  }
  const hidden = WORTH_READING.filter(
    (name) => !answers.every((reply) => lists(reply, 'expose-headers', name)),
  );
  const note = hidden.length > 0 ? `, but a page cannot read ${hidden.join(', ')} until you expose them` : '';
  return `${origin} may send the key${note}`;
}

function lists({ headers }: Reply, field: string, name: string): boolean {
  const listed = String(headers[`access-control-${field}`])
    .toLowerCase()
    .split(/\s*,\s*/);
  // By the Fetch standard, the wildcard does not cover Authorization.
  return listed.includes(name.toLowerCase()) || (listed.includes('*') && name !== 'authorization');
}
