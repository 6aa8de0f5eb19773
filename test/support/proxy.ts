// Stands between the real SDK and DynamoDB Local, and misbehaves on request.
import { createServer, request as httpRequest } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { listen } from '../../local/listen.ts';
import { ENDPOINT, newClient } from './harness.ts';
import { fromLayout } from './layout.js';

function stepOf(action, input) {
  const isPiece = (input.Item ?? input.Key)?.pk?.S.startsWith('piece:');
  if (action === 'GetItem') return isPiece ? 'piece read' : 'poll';
  if (action === 'PutItem') {
    if (!input.Item.ownerToken) return isPiece ? 'piece' : 'record';
    if (input.Item.paused) return 'pause';
    if (input.Item.unknownAtMs?.N === '0') return 'seal';
    return input.ExpressionAttributeValues ? 'takeover' : 'claim';
  }
  return { DeleteItem: 'release', TransactWriteItems: 'commit' }[action] ?? action;
}

export const errorReply = (status, type, more = {}) => ({
  status,
  body: JSON.stringify({
    __type: `com.amazonaws.dynamodb.v20120810#${type}`,
    message: `injected ${type}`,
    ...more,
  }),
});

/** A transaction reports a throttle or a conflict as the reason for cancelling one of its actions. */
function busy(call, type, reason) {
  if (call.step !== 'commit') return errorReply(400, type);
  const CancellationReasons = call.input.TransactItems.map((_, index) => ({ Code: index ? 'None' : reason }));
  return errorReply(400, 'TransactionCanceledException', { CancellationReasons });
}

/** Each gives the reply to send. Nothing means a broken connection. */
export const FAULTS = {
  'a lost reply': async (call) => void (await call.deliver()),
  'a late delivery': (call, proxy) => void proxy.late.push(call),
  'a double delivery': async (call) => (await call.deliver()) && call.deliver(),
  'a hang': () => new Promise(() => {}),
  'a throttle': (call) => busy(call, 'ThrottlingException', 'ThrottlingError'),
  'an expired signature': () =>
    errorReply(400, 'InvalidSignatureException', { message: 'Signature expired: it is now earlier' }),
  'a 500': () => errorReply(500, 'InternalServerError'),
  'a 500 after the write': async (call) => (await call.deliver()) && errorReply(500, 'InternalServerError'),
  'a transaction conflict': (call) => busy(call, 'TransactionConflictException', 'TransactionConflict'),
};

export async function startProxy(clientConfig = {}) {
  let rules = [];
  const server = createServer(async (request, response) => {
    proxy.inFlight++;
    response.on('close', () => proxy.inFlight--);
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    const { headers } = request;
    const action = headers['x-amz-target'].split('.')[1];
    const input = JSON.parse(body);
    for (const part of ['Item', 'Key']) input[part] &&= fromLayout(input[part]);
    const call = {
      action,
      input,
      headers,
      step: stepOf(action, input),
      deliver: () => forward(headers, body),
    };
    proxy.calls.push(call);
    const rule = rules.find(({ step, times }) => times > 0 && (step === 'any' || step === call.step));
    if (rule) {
      rule.times--;
      proxy.injected++;
    }
    const reply = await (rule ? rule.fault(call, proxy) : call.deliver());
    if (reply)
      response.writeHead(reply.status, { 'content-type': 'application/x-amz-json-1.0' }).end(reply.body);
    else response.destroy();
  });
  const url = `http://127.0.0.1:${await listen(server, 0)}`;
  const proxy = {
    url,
    client: newClient(url, clientConfig),
    calls: [],
    late: [],
    injected: 0,
    inFlight: 0,
    steps: () => proxy.calls.map((call) => call.step),
    fail(step, fault, times = 1) {
      rules.push({ step, fault: FAULTS[fault] ?? fault, times });
    },
    heal() {
      rules = [];
    },
    async deliverLate() {
      for (const call of proxy.late.splice(0)) await call.deliver();
    },
    stop() {
      proxy.client.destroy();
      server.close().closeAllConnections();
    },
  };
  return proxy;
}

export async function withProxy(test, clientConfig) {
  const proxy = await startProxy(clientConfig);
  try {
    await test(proxy);
  } finally {
    proxy.stop();
  }
}

function forward({ expect: _, ...headers }, body) {
  return new Promise((resolve, reject) => {
    const onward = httpRequest(ENDPOINT, { method: 'POST', headers }, async (response) =>
      resolve({ status: response.statusCode, body: await buffer(response) }),
    );
    onward.on('error', reject).end(body);
  });
}
