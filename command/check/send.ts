// Sends one request for `check`. Not with fetch, which adds a browser's headers and refuses some ports.
import { createHash } from 'node:crypto';
import { request as http, type IncomingHttpHeaders, type IncomingMessage } from 'node:http';
import { request as https } from 'node:https';
import { Failure } from '../failure.ts';
import type { Request } from './curl.ts';

/** The body is left out: an API may echo a credential, and what is not kept cannot be printed. */
export interface Reply {
  status: number;
  headers: IncomingHttpHeaders;
  replayed: boolean;
  /** Of the status and the body. */
  hash: string;
  /** What looks like a refusal's code. Only ever compared with known ones. */
  code: string | undefined;
  /** Whether this is how a REST API answers for a route that it does not have. */
  unknownRoute: boolean;
}

/** A gateway gives up after 29 or 30 s, and its answer says more than a timeout here would. */
export const PATIENCE_MS = 35_000;
const LONGEST_REFUSAL_BYTES = 16_384;
/** A REST API takes a request for an unknown route as one to AWS itself, and finds its signature absent or malformed. */
const UNKNOWN_ROUTE =
  /Missing ?Authentication ?Token|IncompleteSignature|Authorization header requires|\(missing equal-sign\) in Authorization/;

/** It follows no redirect, which could take the credentials to another host. */
export async function send({ url, method, headers, body }: Request): Promise<Reply> {
  const signal = AbortSignal.timeout(PATIENCE_MS);
  const fields = Object.fromEntries([...headers].map(([name, all]) => [name, all.length > 1 ? all : all[0]]));
  if (body.length > 0) fields['content-length'] = String(body.length);
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const open = url.protocol === 'https:' ? https : http;
      open(url, { method, headers: fields, signal, agent: false }, resolve).on('error', reject).end(body);
    });
    return await read(response);
  } catch (error) {
    const { code, name } = error as NodeJS.ErrnoException;
    const cause = signal.aborted ? `none in ${PATIENCE_MS / 1000} s` : (code ?? name);
    throw new Failure(`No answer from ${url.origin} (${cause}). Check the URL, and that the API is up.`);
  }
}

async function read(response: IncomingMessage): Promise<Reply> {
  const { statusCode: status = 0, headers } = response;
  const hash = createHash('sha256').update(`${status} `);
  let start = '';
  for await (const chunk of response) {
    hash.update(chunk);
    if (start.length < LONGEST_REFUSAL_BYTES) start += chunk.toString('latin1');
  }
  const replayed = headers['idempotent-replayed'] === 'true';
  const code = status >= 400 && !replayed ? /\bidempotency_[a-z_]+/.exec(start)?.[0] : undefined;
  const unknownRoute = status === 403 && UNKNOWN_ROUTE.test(`${headers['x-amzn-errortype']} ${start}`);
  return { status, headers, replayed, hash: hash.digest('hex'), code, unknownRoute };
}
