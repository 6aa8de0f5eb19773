// The endpoint, the client and the stack of docs/streaming.md, as they are printed. test/package runs its crash test.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from '@jest/globals';
import { streamText } from 'ai';
import { MockLanguageModelV4 } from 'ai/test';
import { Hono } from 'hono';
import { streamHandle } from 'hono/aws-lambda';
import { IdempotentFetchError } from '../../../client/idempotent-fetch.ts';
import { isStoredByDefault } from '../../../lambda/idempotency/http/response.ts';
import { step, wrap } from '../../../lambda/wrap.ts';
import { serve } from '../../../local/index.ts';
import { listen } from '../../../local/listen.ts';
import { callStreaming, fakeService } from '../../../testing/index.ts';
import { context, event } from '../../support/events.ts';
import { captureLogs, operation } from '../../support/harness.ts';
import { commandFrom } from '../../support/manual.ts';
import { withHead } from '../../support/streams.ts';
import {
  bundleOf,
  callBundle,
  evaluate,
  faultsOf,
  printedTableOf,
  project,
  propertiesOf,
  synthesize,
} from './printed.ts';

captureLogs();
const { folder, load } = project(['chat.ts', 'chat-stack.ts', 'ask.ts', 'is-complete.ts']);
const { chatHandler } = await load('chat.ts');
const { ask } = await load('ask.ts');
const { isComplete } = await load('is-complete.ts');

function toApp(key) {
  const built = event(key, { headers: { Host: 'shop.example' } });
  built.requestContext.domainName = 'shop.example';
  return built;
}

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

test('a stream that ends cleanly without its last message is an error to the client', async () => {
  const cutShort = awslambda.streamifyResponse(async (_event, responseStream) => {
    const stream = withHead(responseStream);
    stream.write(messagesOf('run 1'));
    stream.end();
  });
  expect(await chat(cutShort)).toMatchObject({
    text: messagesOf('run 1'),
    error: { message: 'The answer was cut short.' },
  });
});

test('a heartbeat outside the step keeps the client from reading on after billing has failed', async () => {
  const withHeartbeat = (code) =>
    code.replace('await billUsage(', "if (sent) stream.write(': still here\\n\\n');\nawait billUsage(");
  let bills = 0;
  const billUsage = () => (++bills === 1 ? Promise.reject(new Error('Billing is down')) : undefined);
  const handler = (await load('chat.ts', withHeartbeat)).chatHandler(() => ['run 1'], billUsage);
  expect([(await chat(handler)).error, bills]).toEqual([expect.any(IdempotentFetchError), 2]);
});

test("under Hono's streamHandle, the helpers take c.env.context", async () => {
  let runs = 0;
  const app = new Hono().post('*', async (c) => {
    const run = await step(await evaluate('c.env.context', { c }), 'count', () => ++runs);
    return c.json(run, 500);
  });
  const { key } = operation();
  for (let attempt = 0; attempt < 2; attempt++)
    expect((await callStreaming(wrap(streamHandle(app)), toApp(key), context())).body).toBe('1');
});

describe('isComplete', () => {
  test('judges every status of a whole JSON response as the default does', () => {
    for (let statusCode = 200; statusCode < 600; statusCode++) {
      for (const more of [{}, { 'Retry-After': '1' }]) {
        const response = { statusCode, headers: { 'Content-Type': 'application/json', ...more }, body: '{}' };
        expect([response, isComplete(response)]).toEqual([response, isStoredByDefault(response)]);
      }
    }
  });

  test('does not store a text stream that the AI SDK cut short after an error', async () => {
    const parts = [
      { type: 'text-start', id: '1' },
      { type: 'text-delta', id: '1', delta: 'Half an' },
      { type: 'error', error: new Error('The model is down') },
    ];
    const model = new MockLanguageModelV4({ doStream: async () => ({ stream: ReadableStream.from(parts) }) });
    const app = new Hono().post('*', () =>
      streamText({ model, prompt: 'Hello', onError() {} }).toTextStreamResponse(),
    );
    const handler = wrap(streamHandle(app), { shouldStore: isComplete });
    const { key } = operation();
    for (let attempt = 0; attempt < 2; attempt++)
      expect(await callStreaming(handler, toApp(key), context())).toMatchObject({
        statusCode: 200,
        body: 'Half an',
      });
    expect(model.doStreamCalls).toHaveLength(2);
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

  expect(printedTableOf(template)).toBe('AWS::DynamoDB::Table');

  const request = event(operation().key, { via: 'REST API' });
  const send = async (version) =>
    (await callBundle(bundleOf(folder, fn), fn.Handler, request, { version })).streamed.split('\0');
  const [first, retry] = [await send(4), await send(3)];
  expect([first.at(-1), retry[0]]).toEqual([retry.at(-1), expect.stringContaining('Idempotent-Replayed')]);
  expect(first.at(-1)).toMatch(/^data: "[\w-]{36}"\n\ndata: \[DONE]\n\n$/);
});
