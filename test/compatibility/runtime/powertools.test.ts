import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { afterAll, expect, test } from '@jest/globals';
import { event } from '../../support/events.ts';
import { operation, until } from '../../support/harness.ts';
import { runInstance, traceOf } from './lambda.ts';

// Plays the X-Ray daemon. A packet is a line of header and then a segment.
const segments = [];
const daemon = createSocket('udp4', (packet) => segments.push(JSON.parse(String(packet).split('\n')[1])));
await once(daemon.bind(0, '127.0.0.1'), 'listening');
afterAll(() => daemon.close());

test("after Powertools' Logger and Tracer, a replay or a refusal leaks nothing into the next request", async () => {
  const { key } = operation();
  const anonymous = () => event(operation().key);
  const events = [
    event(key, { headers: { user: 'first' } }),
    event(key, { headers: { user: 'replayed' } }),
    anonymous(),
    event(key, { headers: { user: 'refused' }, body: '{}' }),
    anonymous(),
  ];
  const env = { AWS_XRAY_DAEMON_ADDRESS: `127.0.0.1:${daemon.address().port}` };
  const { answers, output } = await runInstance(4, 'powertools.handler', events, { env });
  expect(answers.map(({ response }) => response.statusCode)).toEqual([201, 201, 201, 409, 201]);

  const logged = output.match(/^\{.*"working".*/gm).map((line) => JSON.parse(line).user);
  expect(logged).toEqual(['first', undefined, undefined]);

  // A segment is sent when it is closed. The instance may die before the last one has left.
  await until(() => segments.some(({ trace_id }) => trace_id === traceOf(3)));
  const users = ['first', 'replayed', undefined, 'refused'];
  expect(
    segments
      .slice(0, 4)
      .map(({ trace_id, parent_id, annotations }) => [trace_id, parent_id, annotations.user]),
  ).toEqual(users.map((user, index) => [traceOf(index), '0000000000000001', user]));
});
