// The examples of docs/apps.md.
import { fork } from 'node:child_process';
import { createHmac, randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, test } from '@jest/globals';
import { startService } from '../../crash/checkout/services.ts';
import { event } from '../../support/events.ts';
import { captureLogs, getItem } from '../../support/harness.ts';
import {
  bundleOf,
  callBundle,
  faultsOf,
  printedTableOf,
  project,
  propertiesOf,
  synthesize,
} from './printed.ts';
import { startServices } from './services.ts';

captureLogs();
const printed = project([
  'clients.ts',
  'clinic.ts',
  'clinic-lambda.ts',
  'clinic-stack.ts',
  'clinic-express.ts',
  'idempotent.ts',
]);
const services = await startServices();
await services.connect(printed);
const PAYMENT = JSON.stringify({ customer: 'cus_1', card: 'pm_1', email: 'a@example.com' });

function bearer(claims = {}) {
  const exp = Math.floor(Date.now() / 1000) + 600;
  const payload = {
    tenant: 'north',
    role: 'staff',
    iss: 'https://id.example.com',
    aud: 'clinic',
    exp,
    ...claims,
  };
  const text = [{ alg: 'HS256', typ: 'JWT' }, payload]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');
  return `Bearer ${text}.${createHmac('sha256', 'test').update(text).digest('base64url')}`;
}
const post = (key, { claims, body = PAYMENT, ...headers } = {}) => ({
  method: 'POST',
  body,
  headers: {
    Authorization: bearer(claims),
    'Content-Type': 'application/json',
    ...(key && { 'Idempotency-Key': key }),
    ...headers,
  },
});

describe("the clinic's Hono app, with no Lambda context", () => {
  async function paid() {
    const { createApp } = await printed.load('clinic.ts');
    const app = createApp('test', { charge: async () => randomUUID(), sendMail: async () => {} });
    const key = randomUUID();
    const first = await app.request('/payments', post(key, { Origin: 'https://app.example.com' }));
    return { app, key, first, again: (more) => app.request('/payments', post(key, more)) };
  }

  test('runs a route with a step, and replays it to a second origin as that origin needs', async () => {
    const { first, again } = await paid();
    const replay = await again({ Origin: 'https://desk.example.com' });
    expect([first.status, await replay.json(), replay.headers.get('access-control-allow-origin')]).toEqual([
      201,
      await first.json(),
      'https://desk.example.com',
    ]);
  });

  test.each([
    ['a viewer', { role: 'viewer' }, 403],
    ['an expired token', { exp: 1 }, 401],
  ])("gives %s who has a colleague's key no replay", async (_, claims, status) => {
    expect((await (await paid()).again({ claims })).status).toBe(status);
  });

  test('gives each route its own rules', async () => {
    const { app, key } = await paid();
    const send = async (path, each) => (await app.request(path, post(each))).status;
    expect([await send('/payments'), await send('/reminders'), await send('/reminders', `${key} 2`)]).toEqual(
      [400, 204, 204],
    );
    const daysOf = async (each) =>
      Math.round((Number((await getItem(`north#${each}`)).expiresAt.N) - Date.now() / 1000) / 86_400);
    expect([await daysOf(key), await daysOf(`${key} 2`)]).toEqual([7, 1]);
  });
});

test('the stack synthesizes, and its bundle charges once', async () => {
  const template = await synthesize(printed.folder, 'clinic-stack.ts', 'Clinic');
  expect([faultsOf(template), printedTableOf(template)]).toEqual([[], 'AWS::DynamoDB::Table']);
  const [fn] = propertiesOf(template, 'Lambda::Function');
  const { headers, body } = post(randomUUID());
  const request = event(undefined, { path: '/payments', headers: { ...headers, Host: 'example.com' }, body });
  const call = () =>
    callBundle(bundleOf(printed.folder, fn), fn.Handler, request, { env: { JWT_SECRET: 'test' } });
  const answers = [await call(), await call()].map(({ response }) => [response.statusCode, response.body]);
  expect(answers).toEqual(Array(2).fill([201, JSON.stringify({ id: services.payments[0].id })]));
  expect(services.payments).toHaveLength(1);
});

describe('in NestJS', () => {
  test("a caller that a guard turns away gets no replay, and an exception filter's 4xx is replayed", async () => {
    const { Controller, Module, Post, UseFilters, UseGuards, UseInterceptors } = await import(
      '@nestjs/common'
    );
    const { NestFactory } = await import('@nestjs/core');
    const { idempotent } = await printed.load('idempotent.ts');
    let runs = 0;
    class Payments {
      pay() {
        return { run: ++runs };
      }
      decline() {
        throw new Error(`declined ${++runs}`);
      }
    }
    class Clinic {}
    const canActivate = (context) => {
      const request = Object.assign(context.switchToHttp().getRequest(), { user: { tenant: 'north' } });
      return request.headers['x-role'] !== 'viewer';
    };
    const filter = {
      catch: (error, host) =>
        host
          .switchToHttp()
          .getResponse()
          .status(error.status ?? 402)
          .json(error.message),
    };
    // What the decorators' syntax would do.
    for (const name of ['pay', 'decline'])
      Post(name)(Payments.prototype, name, Object.getOwnPropertyDescriptor(Payments.prototype, name));
    for (const decorate of [
      Controller(),
      UseGuards({ canActivate }),
      UseInterceptors(idempotent),
      UseFilters(filter),
    ])
      decorate(Payments);
    Module({ controllers: [Payments] })(Clinic);
    const app = await NestFactory.create(Clinic, { rawBody: true, logger: false });
    await app.listen(0, '127.0.0.1');
    try {
      const [url, key] = [await app.getUrl(), randomUUID()];
      const send = async (path, more) => {
        const response = await fetch(`${url}/${path}`, post(key + path, more));
        return [response.status, await response.json()];
      };
      expect([await send('pay'), await send('pay', { 'X-Role': 'viewer' }), await send('pay')]).toEqual([
        [201, { run: 1 }],
        [403, 'Forbidden resource'],
        [201, { run: 1 }],
      ]);
      expect([await send('decline'), await send('decline')]).toEqual(Array(2).fill([402, 'declined 2']));
    } finally {
      await app.close();
    }
  });
});

describe('killed with SIGKILL at random moments, behind a socket', () => {
  const KILLS = 4;
  const children = [];
  afterAll(() => {
    for (const child of children) child.kill('SIGKILL');
  });

  /** The shortest lease takes the place of the default, so that a retry need not wait two minutes. */
  async function startServer(file, urls) {
    const child = fork(new URL('./app-worker.js', import.meta.url), [JSON.stringify({ file, ...urls })], {
      execArgv: [],
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    children.push(child);
    return { child, url: (await once(child, 'message'))[0] };
  }

  test.concurrent.each([
    ['clinic.ts', ['/payments', '/reminders']],
    ['clinic-express.ts', ['/payments']],
  ])('%s does nothing twice', async (name, paths) => {
    const file = join(printed.folder, `short-lease-${name}`);
    writeFileSync(
      file,
      printed.read(name).replaceAll('idempotency({ org,', 'idempotency({ org, leaseSeconds: 5,'),
    );
    const [payments, mail] = [
      await startService({ takesKeys: true }),
      await startService({ takesKeys: false }),
    ];
    const servers = await Promise.all(
      Array.from({ length: KILLS + 2 }, () => startServer(file, { payments: payments.url, mail: mail.url })),
    );
    const [answers, totals] = [new Map(), { kills: 0, retries: 0 }];

    async function ask(key, path) {
      const body = JSON.stringify({ customer: key, card: 'pm_1', email: key });
      for (let tries = 0; tries < 200; tries++, totals.retries++) {
        const response = await fetch(servers[randomInt(2)].url + path, post(key, { body })).catch(() => {});
        const text = await response?.text().catch(() => {});
        if (text !== undefined && response.status !== 429 && response.status < 500)
          return { status: response.status, text };
        await sleep(50);
      }
      throw new Error(`${key} never got an answer.`);
    }
    async function call(path) {
      while (totals.kills < KILLS) {
        const key = randomUUID();
        answers.set(key, { path, copies: await Promise.all([ask(key, path), ask(key, path)]) });
      }
    }
    async function kill() {
      for (; totals.kills < KILLS; totals.kills++) {
        // New callers for each kill, since the earlier ones may all be waiting for a lease.
        const [before, at] = [payments.effects.length, randomInt(2)];
        callers.push(...paths.flatMap((path) => [call(path), call(path), call(path)]));
        while (payments.effects.length < before + 3) await sleep(5);
        await sleep(randomInt(100));
        servers[at].child.kill('SIGKILL');
        servers[at] = servers.pop();
      }
    }
    const callers = [];
    await kill();
    await Promise.all(callers);

    expect(totals.retries).toBeGreaterThan(0);
    for (const [key, { path, copies }] of answers) {
      const charges = payments.effects.filter(({ customer }) => customer === key);
      const emails = mail.effects.filter(({ to }) => to === key).length;
      if (path === '/payments')
        expect([charges.length, ...copies]).toEqual([
          1,
          ...Array(2).fill({ status: 201, text: JSON.stringify({ id: charges[0].id }) }),
        ]);
      else expect(copies.some(({ status }) => status === 204) ? [1] : [0, 1]).toContain(emails);
    }
    for (const service of [payments, mail]) service.stop();
  });
});
