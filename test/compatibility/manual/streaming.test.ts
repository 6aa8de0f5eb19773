// The endpoint, the client and the stack of docs/streaming.md, as they are printed. test/package runs its crash test.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { IdempotentFetchError } from '../../../client/idempotent-fetch.ts';
import { serve } from '../../../local/index.ts';
import { listen } from '../../../local/listen.ts';
import { fakeService } from '../../../testing/index.ts';
import { event } from '../../support/events.ts';
import { captureLogs, operation } from '../../support/harness.ts';
import { commandFrom } from '../../support/manual.ts';
import { invoke } from '../runtime/lambda.ts';
import { faultsOf, project, propertiesOf, synthesize } from './printed.ts';

captureLogs();
const { folder, load } = project(['chat.ts', 'chat-stack.ts', 'ask.ts']);
const { chatHandler } = await load('chat.ts');
const { ask } = await load('ask.ts');

const messagesOf = (...texts) => texts.map((text) => `data: ${JSON.stringify(text)}\n\n`).join('');
const DONE = 'data: [DONE]\n\n';

/** Passes bytes on as they come. The nth connection is cut once it has carried the nth of `limits` of body. */
function breakingLink(target, limits, onRequest) {
  let requests = 0;
  return createServer(async (incoming, outgoing) => {
    let left = limits[requests++] ?? Infinity;
    const { url, method, headers } = incoming;
    const upstream = incoming.pipe(request(target + url, { method, headers }));
    onRequest(requests);
    const [response] = await once(upstream, 'response');
    outgoing.writeHead(response.statusCode, response.headers);
    try {
      for await (const chunk of response) {
        outgoing.write(chunk.subarray(0, left));
        left -= chunk.length;
        if (left <= 0) throw new Error('The link broke.');
      }
      outgoing.end();
    } catch {
      outgoing.socket.destroySoon();
    }
  });
}

/** Gives all that the printed client read, and what the gateway did with each request. */
async function chat(handler, limits = [], onRequest = () => {}) {
  const lines = [];
  const gateway = await serve({ 'POST /chat': handler }, { org: 'acme', log: (line) => lines.push(line) });
  const link = breakingLink(gateway.url, limits, onRequest);
  const result = { text: '' };
  try {
    const url = `http://127.0.0.1:${await listen(link, 0)}/chat`;
    for await (const text of ask(url, 'token', 'Hello?')) result.text += text;
  } catch (error) {
    result.error = error;
  }
  link.close().closeAllConnections();
  await gateway.stop();
  return { ...result, verdicts: lines.map((line) => line.split(' ')[3]) };
}

test('over a link that breaks twice, the client reads each byte once, from one run of the model', async () => {
  const prompts = [];
  const reconnected = Promise.withResolvers();
  async function* askModel(prompt) {
    yield `run ${prompts.push(prompt)}`;
    await reconnected.promise;
    yield* ['€€€', 'the end'];
  }
  const billUsage = fakeService(async () => {});
  // The first break comes while the model is at work, and the second in the middle of a character.
  const limits = [10, messagesOf('run 1').length + 'data: "'.length + 4];
  expect(
    await chat(chatHandler(askModel, billUsage), limits, (nth) => nth === 2 && reconnected.resolve()),
  ).toEqual({
    text: messagesOf('run 1', '€€€', 'the end') + DONE,
    verdicts: ['ran', 'replayed', 'replayed'],
  });
  expect([prompts, billUsage.calls.length]).toEqual([['Hello?'], 1]);
});

test('after billing has failed, the client reads on, and the model is not asked again', async () => {
  let [runs, bills] = [0, 0];
  const billUsage = () => (++bills === 1 ? Promise.reject(new Error('Billing is down')) : undefined);
  expect(await chat(chatHandler(() => [`run ${++runs}`], billUsage))).toEqual({
    text: messagesOf('run 1') + DONE,
    verdicts: ['failed', 'ran'],
  });
});

test('after the model has failed, its other answer is not joined to the first', async () => {
  let runs = 0;
  function* askModel() {
    yield `run ${++runs}`;
    if (runs === 1) throw new Error('The model is down');
  }
  expect(await chat(chatHandler(askModel, () => {}))).toMatchObject({
    text: messagesOf('run 1'),
    error: expect.any(IdempotentFetchError),
  });
});

test('the stack is a valid regional API that streams, and its bundle replays under both runtime clients', async () => {
  writeFileSync(
    join(folder, 'chat-handler.ts'),
    `import { chatHandler } from './chat.ts';
    const [askModel, billUsage] = [() => [crypto.randomUUID()], async () => {}];
    export const ${commandFrom('handler = chatHandler')};`,
  );
  writeFileSync(
    join(folder, 'app.ts'),
    `import { App, Stack, aws_apigateway, aws_lambda } from 'aws-cdk-lib';
    import { addChat } from './chat-stack.ts';
    const stack = new Stack(new App(), 'Chat');
    const handler = aws_lambda.Function.fromFunctionName(stack, 'Authorize', 'authorize');
    addChat(stack, new aws_apigateway.TokenAuthorizer(stack, 'Authorizer', { handler }));`,
  );
  const template = await synthesize(folder, 'app.ts', 'Chat');
  expect(faultsOf(template)).toEqual([]);
  const [api, method, fn] = ['ApiGateway::RestApi', 'ApiGateway::Method', 'Lambda::Function'].map(
    (type) => propertiesOf(template, type)[0],
  );
  expect([api.EndpointConfiguration.Types, method.AuthorizationType]).toEqual([['REGIONAL'], 'CUSTOM']);
  expect(method.Integration).toMatchObject({
    ResponseTransferMode: 'STREAM',
    TimeoutInMillis: fn.Timeout * 1000,
  });
  expect(JSON.stringify(method.Integration.Uri)).toContain('/response-streaming-invocations');
  expect(fn.Environment.Variables).toHaveProperty('IDEMPOTENCY_TABLE_NAME');

  const root = join(folder, `cdk.out/asset.${fn.Code.S3Key.replace('.zip', '')}`);
  // The bundle is CommonJS, and the folder around it is not.
  writeFileSync(join(root, 'package.json'), '{}');
  const request = event(operation().key, { via: 'REST API' });
  const send = async (version) => (await invoke(version, fn.Handler, request, { root })).streamed.split('\0');
  const [first, retry] = [await send(4), await send(3)];
  expect([first.at(-1), retry[0]]).toEqual([retry.at(-1), expect.stringContaining('Idempotent-Replayed')]);
  expect(first.at(-1)).toMatch(/^data: "[\w-]{36}"\n\ndata: \[DONE]\n\n$/);
});
