// Stripe and SES on one loopback port, for the real clients that the manual's examples use.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { afterAll } from '@jest/globals';

const DECLINE = { error: { type: 'card_error', code: 'card_declined', decline_code: 'insufficient_funds' } };

/** The status of each error with which SES turns an email away. */
export const SES_REFUSALS = {
  AccessDeniedException: 403,
  AccountSuspendedException: 400,
  BadRequestException: 400,
  LimitExceededException: 400,
  MailFromDomainNotVerifiedException: 400,
  MessageRejected: 400,
  NotFoundException: 404,
  SendingPausedException: 400,
  TooManyRequestsException: 429,
};

export async function startServices() {
  const answers = new Map();
  const services = {
    payments: [],
    refunds: [],
    emails: [],
    /** The cards that Stripe declines. */
    declined: new Set(),
    /** What SES does with its next calls: the name of a refusal, or 'fail after sending'. */
    mailFaults: [],
  };

  function stripe(path, form) {
    if (services.declined.has(form.payment_method)) return [402, DECLINE];
    const id = randomUUID();
    services[path === '/v1/refunds' ? 'refunds' : 'payments'].push({ id, ...form });
    return [200, { id }];
  }
  function ses({ Destination }) {
    const fault = services.mailFaults.shift();
    if (fault in SES_REFUSALS) return [SES_REFUSALS[fault], {}, { 'x-amzn-ErrorType': fault }];
    services.emails.push(...Destination.ToAddresses);
    return [fault ? 500 : 200, {}];
  }
  function answer({ url, headers }, body) {
    if (url.startsWith('/v2/email')) return ses(JSON.parse(body));
    // Stripe repeats a key's first answer, a decline too.
    const key = headers['idempotency-key'];
    if (!answers.has(key)) answers.set(key, stripe(url, Object.fromEntries(new URLSearchParams(body))));
    return answers.get(key);
  }

  const server = createServer(async (request, response) => {
    const [status, body, headers] = answer(request, await text(request));
    response.writeHead(status, { 'Content-Type': 'application/json', ...headers }).end(JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  afterAll(() => void server.close().closeAllConnections());
  const { port } = server.address();
  const url = `http://127.0.0.1:${port}`;
  Object.assign(process.env, { STRIPE_KEY: 'sk_test_none', AWS_ENDPOINT_URL_SESV2: url });

  /** Points a project's `clients.ts` at this server, and gives its exports. Stripe reads no variable for that. */
  services.connect = ({ folder, read }) => {
    const config = JSON.stringify({ host: '127.0.0.1', port, protocol: 'http', telemetry: false });
    const code = read('clients.ts').replace(/(new Stripe\(.*)\);/, `$1, ${config});`);
    if (!code.includes(config)) throw new Error('The Stripe client of clients.ts was not found.');
    writeFileSync(join(folder, 'clients.ts'), code);
    return import(join(folder, 'clients.ts'));
  };
  return services;
}

/** A loopback URL where nothing listens any more. */
export async function closedUrl() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return `http://127.0.0.1:${port}`;
}
