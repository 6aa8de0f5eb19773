// The OpenAPI fragment of docs/clients.md, against a validator and against real refusals.
import { expect, test } from '@jest/globals';
import { Validator } from '@seriousme/openapi-schema-validator';
import { parse } from 'yaml';
import { z } from 'zod';
import { context, event } from '../../support/events.ts';
import { captureLogs, created, operation } from '../../support/harness.ts';
import { PAGES } from '../../support/manual.ts';

captureLogs();
const textOf = (page) => PAGES.find(({ path }) => path === page).text;
const [, fragment] = /^```yaml\n(.*?)^```/ms.exec(textOf('docs/clients.md'));
const { parameters, responses } = parse(fragment).paths['/refunds'].post;

const fits = (schema, value) => z.fromJSONSchema(schema).safeParse(value).success;
const validate = (openapi, text) =>
  new Validator().validate({ openapi, info: { title: 'Shop', version: '1' }, ...parse(text) });

test.each(['3.0.3', '3.1.0'])('it is valid in OpenAPI %s, and a slip would not be', async (version) => {
  expect(await validate(version, fragment)).toEqual({ valid: true });
  expect(await validate(version, fragment.replace('in: header', 'in: head'))).toMatchObject({ valid: false });
});

test('its header takes the keys that wrap takes', async () => {
  const [{ name, schema }] = parameters;
  const { handler } = operation().instance(created, { org: crypto.randomUUID(), required: true });
  for (const key of ['k', 'a b~', 'k'.repeat(128), 'k'.repeat(129), '', 'é', 'a\tb']) {
    const { statusCode } = await handler(event(undefined, { headers: { [name]: key } }), context());
    expect([key, statusCode]).toEqual([key, fits(schema, key) ? 201 : 400]);
  }
});

/** The answer to a retry of a request that ended in this way. */
async function retryAfter(respond, options, changes) {
  const send = operation().instance(respond, options);
  await send();
  return send(changes);
}

test('it describes every refusal, and no other status', async () => {
  const op = operation();
  const running = await op.paused();
  const refusals = [
    await op.instance(created, { waitMs: 0 })(),
    await op.instance(created, { maxKeyLength: 1 })(),
    await op.instance(created, { org: () => undefined })(),
    await op.instance(created, { tableName: 'missing' })(),
    await op.instance(created, { required: true }).handler(event(undefined), context()),
    await retryAfter(created, {}, { body: '{}' }),
    await retryAfter(() => ({ statusCode: 500 }), { atMostOnce: true }),
    await retryAfter(() => ({ statusCode: 201, body: Buffer.from('bytes') })),
  ];
  await running.resume();

  for (const {
    statusCode,
    headers: { 'Content-Type': type, ...headers },
    body,
  } of refusals) {
    const described = responses[statusCode];
    expect([body, fits(described.content[type].schema, JSON.parse(body))]).toEqual([body, true]);
    for (const [name, value] of Object.entries(headers))
      expect([name, fits(described.headers[name].schema, JSON.parse(value))]).toEqual([name, true]);
  }
  const codes = textOf('docs/options.md').match(/(?<=`)idempotency_\w+/g);
  expect(new Set(refusals.map(({ body }) => JSON.parse(body).error.code))).toEqual(new Set(codes));
  expect(new Set(refusals.map(({ statusCode }) => String(statusCode)))).toEqual(
    new Set(Object.keys(responses)),
  );
});
