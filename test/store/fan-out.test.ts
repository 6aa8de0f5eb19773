// More calls than the client has sockets. The benchmark has the same at full size, with its times.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { once, step } from '../../lambda/wrap.ts';
import { context } from '../support/events.ts';
import { captureLogs, created, operation, UNAVAILABLE } from '../support/harness.ts';
import { withProxy } from '../support/proxy.ts';

const logs = captureLogs();

/** With two sockets and 200 ms a call, the last claim waits five seconds: more than any claim is given. */
const IDS = Array.from({ length: 50 }, (_, id) => id);
const TWO_SOCKETS = { maxAttempts: 1, requestHandler: { httpAgent: { maxSockets: 2 } } };
const slow = (call) => sleep(200).then(call.deliver);

function callAll({ client }, lambdaContext, name = operation().key) {
  const job = once((id) => id, { name, key: (id) => id, atMostOnce: true, client });
  return Promise.all(IDS.map((id) => job(id, lambdaContext).catch(({ code }) => code)));
}

test.concurrent('once calls that wait for a socket all run', () =>
  withProxy(async (proxy) => {
    proxy.fail('any', slow, Infinity);
    expect(await callAll(proxy, context(60_000))).toEqual(IDS);
  }, TWO_SOCKETS));

test.concurrent('so do steps', () =>
  withProxy(async (proxy) => {
    proxy.fail('any', slow, Infinity);
    const respond = async (run, own) => ({
      ...created(run),
      body: await Promise.all(IDS.map((id) => step(own, String(id), () => id))),
    });
    expect((await operation().instance(respond, { client: proxy.client })({}, context(60_000))).body).toEqual(
      IDS,
    );
  }, TWO_SOCKETS));

test.concurrent.each([
  ['is silent', 'a hang'],
  ['fails every call', (call) => sleep(200, { status: 500, body: '{}', call })],
])('a table that %s gives every call the 503, with no deadline to force it', (_, fault) =>
  withProxy(async (proxy) => {
    proxy.fail('any', fault, Infinity);
    expect(await callAll(proxy)).toEqual(IDS.map(() => UNAVAILABLE[1]));
  }, TWO_SOCKETS),
);

test.concurrent('a queue that would outlast the deadline is left, with a 503', () =>
  withProxy(async (proxy) => {
    proxy.fail('any', slow, Infinity);
    const { key: name } = operation();
    expect((await callAll(proxy, context(4000), name)).at(-1)).toBe(UNAVAILABLE[1]);
    expect(logs(name)).toContainEqual(
      expect.stringMatching(/"key":"49".*DynamoDB did not answer.*check the network/),
    );
  }, TWO_SOCKETS));
