// docs/encryption.md as it is printed, with Secrets Manager's own client and a mock of that service.
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { afterAll, describe, expect, test } from '@jest/globals';
import { step, wrap } from '../../../lambda/wrap.ts';
import { listen } from '../../../local/listen.ts';
import { context, event } from '../../support/events.ts';
import {
  captureLogs,
  created,
  DAY_MS,
  getItem,
  operation,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../../support/harness.ts';
import { commandFrom, PAGES } from '../../support/manual.ts';
import { loadRelease } from '../../support/releases.ts';
import {
  bundleOf,
  callBundle,
  faultsOf,
  HOUR_MS,
  movableClock,
  project,
  propertiesOf,
  synthesize,
} from './printed.ts';

const logged = captureLogs();
const passTime = movableClock();
const { text } = PAGES.find(({ path }) => path === 'docs/encryption.md');
const { folder, read, load } = project(['refunds.ts', 'app.ts', 'secret-keys.ts', 'result-key.ts']);

/** Each secret's text, by its id. */
const secrets = new Map();
const asked = [];
const server = createServer(async (request, response) => {
  const { SecretId } = await json(request);
  asked.push(SecretId);
  const SecretString = secrets.get(SecretId);
  const body = SecretString
    ? { SecretString }
    : { __type: 'ResourceNotFoundException', message: 'No such secret' };
  response
    .writeHead(SecretString ? 200 : 400, { 'Content-Type': 'application/x-amz-json-1.1' })
    .end(JSON.stringify(body));
});
process.env.AWS_ENDPOINT_URL_SECRETS_MANAGER = `http://127.0.0.1:${await listen(server, 0)}`;
afterAll(() => void server.close().closeAllConnections());
const newKey = () => randomBytes(32).toString('base64');

test('an instance fetches its key once, and tries again after a failure', async () => {
  const arn = randomUUID();
  process.env.RESULT_KEY_ARN = arn;
  const op = operation();
  const send = op.instance(created, { encryptWith: (await load('secret-keys.ts')).resultKey });
  expect(refusalOf(await send())).toEqual(UNAVAILABLE);
  expect(logged(op.key)).toEqual([expect.stringContaining('ResourceNotFoundException: No such secret')]);
  secrets.set(arn, newKey());
  const first = await send();
  expect([await send(), await send()]).toEqual([replayOf(first), replayOf(first)]);
  expect([asked.filter((id) => id === arn).length, op.runs, (await op.item()).formatVersion.N]).toEqual([
    2,
    1,
    '3',
  ]);
});

test("the README's stack gets a secret, and its bundle encrypts with such a one", async () => {
  const handler = read('refunds.ts').replace(
    "org: 'my-shop'",
    `$&, ${commandFrom('encryptWith: resultKey')}`,
  );
  writeFileSync(join(folder, 'refunds.ts'), `import { resultKey } from './secret-keys.ts';\n${handler}`);
  const app = `import { addResultKey } from './result-key.ts';\n${read('app.ts')}\n${commandFrom('addResultKey(')};`;
  writeFileSync(join(folder, 'app.ts'), app);
  const template = await synthesize(folder, 'app.ts', 'Shop');
  expect(faultsOf(template)).toEqual([]);

  const [fn] = propertiesOf(template, 'Lambda::Function');
  const arn = fn.Environment.Variables.RESULT_KEY_ARN;
  const { DeletionPolicy, Properties } = template.Resources[arn.Ref];
  expect([DeletionPolicy, Properties.GenerateSecretString]).toEqual([
    'Retain',
    { ExcludePunctuation: true, PasswordLength: 43 },
  ]);
  expect(propertiesOf(template, 'IAM::Policy')[0].PolicyDocument.Statement).toContainEqual({
    Action: expect.arrayContaining(['secretsmanager:GetSecretValue']),
    Effect: 'Allow',
    Resource: arn,
  });

  // Its last letter has bits that base64 does not use.
  secrets.set(arn.Ref, `${newKey().slice(0, 42).replace(/\W/g, '7')}z`);
  const key = randomUUID();
  const send = async () =>
    (await callBundle(bundleOf(folder, fn), fn.Handler, event(key), { env: { RESULT_KEY_ARN: arn.Ref } }))
      .response;
  const first = await send();
  expect([first.statusCode, await send()]).toEqual([201, replayOf(first)]);
  expect((await getItem(`my-shop#${key}`)).formatVersion.N).toBe('3');
}, 120_000);

test("deleting an org's secret erases that org's results, and no other's", async () => {
  const [, source] = /``encryptWith: (.*)``/.exec(text);
  const op = operation();
  const newInstance = async () => {
    const encryptWith = new Function('keyIn', `return ${source}`)((await load('secret-keys.ts')).keyIn);
    const { handler } = op.instance(created, { encryptWith });
    return (org) => handler(event(op.key, { org }), context());
  };
  for (const org of ['stays', 'leaves']) secrets.set(`result-keys/${org}`, newKey());
  const before = await newInstance();
  const [kept] = [await before('stays'), await before('leaves')];
  secrets.delete('result-keys/leaves');
  const after = await newInstance();
  expect([await after('stays'), refusalOf(await after('leaves'))]).toEqual([replayOf(kept), UNAVAILABLE]);
  expect(op.runs).toBe(2);
});

describe('a rolling deploy', () => {
  const [key, next] = [newKey(), newKey()];
  const optionsIn = (cell) => ({
    encryptWith: new Function('key', 'next', `return ${cell.replaceAll('`', '')}`)(key, next),
  });
  const rowOf = (name) =>
    text
      .split('\n')
      .find((line) => line.startsWith(`| ${name} |`))
      .split('|')
      .slice(2, 5)
      .map((cell) => cell.trim());

  /** An attempt takes one more step than the last, and the third succeeds. */
  async function attempt(op, { library, ...options }) {
    const respond = async (run, ctx) => {
      const values = [];
      for (let n = 1; n <= run; n++) values.push(await (library?.step ?? step)(ctx, String(n), () => run));
      return { statusCode: run < 3 ? 500 : 201, body: values.join() };
    };
    const { statusCode, body } = await op.instance(respond, { ...options, library })();
    return `${statusCode} ${body}`;
  }
  const newOperation = () =>
    operation((handler, { library, ...options }) => (library?.wrap ?? wrap)(handler, options));
  const ANSWERS = ['500 1', '500 1,2', '201 1,2,3', '201 1,2,3'];

  /** Gives the answers of operations whose attempts reach the two kinds of instance in several orders. */
  function together(old, fresh) {
    const orders = [
      [old, fresh, old, fresh],
      [fresh, old, fresh, old],
    ];
    return Promise.all(
      orders.map(async (order) => {
        const [op, answers] = [newOperation(), []];
        for (const options of order) answers.push(await attempt(op, options));
        return answers;
      }),
    );
  }

  test.each([
    ['Turn it on', async () => ({ library: await loadRelease('0.4.0') })],
    ['Rotate', () => ({ encryptWith: key })],
    ['Turn it off', () => ({ encryptWith: key })],
  ])('%s refuses no request, and runs no step twice', async (name, start) => {
    const [first, second, last] = rowOf(name);
    const stages = [await start(), ...[first, second].filter(Boolean).map(optionsIn)];
    // One operation is paused before the first deploy, and goes on after the last.
    const slow = newOperation();
    const answers = [await attempt(slow, stages[0])];
    for (let n = 1; n < stages.length; n++)
      expect(await together(stages[n - 1], stages[n])).toEqual([ANSWERS, ANSWERS]);
    for (const _ of ANSWERS.slice(1)) answers.push(await attempt(slow, stages.at(-1)));
    expect(answers).toEqual(ANSWERS);
    if (!last) return;
    passTime(DAY_MS + HOUR_MS);
    expect(await together(stages.at(-1), optionsIn(last))).toEqual([ANSWERS, ANSWERS]);
    expect(await attempt(slow, optionsIn(last))).toBe('201 4,4,4,4');
  });

  test('in one go would refuse some', async () => {
    const [answers] = await together({}, { encryptWith: key });
    expect(answers[2]).toMatch(/^503 /);
  });
});
