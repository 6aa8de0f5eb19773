// Which errors are retried. The default client makes one attempt, so the SDK's own rules never apply to it.
import { expect, test } from '@jest/globals';
import { committing } from '../support/effects.ts';
import {
  captureLogs,
  created,
  newClient,
  operation,
  refusalOf,
  replayOf,
  UNAVAILABLE,
} from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

captureLogs();

const ONE_ATTEMPT = { maxAttempts: 1 };
const respondFor = (step, op) => (step === 'commit' ? committing(op) : created);

const PASSING = [
  ...[
    'LimitExceededException',
    'RequestLimitExceeded',
    'RequestThrottledException',
    'SlowDown',
    'PriorRequestNotComplete',
    'TooManyRequestsException',
    'RequestTimeout',
    'RequestTimeoutException',
    'ReplicatedWriteConflictException',
  ].map((name) => [name, 400]),
  ['InvalidSignatureException', 400, { message: 'Signature expired: 20261221T000000Z is now earlier' }],
  ['Unnamed', 429],
  ['BadGateway', 502],
];

test.concurrent.each(
  ['claim', 'record', 'commit'].flatMap((step) =>
    PASSING.map(([name, status, more = {}]) => [step, name, status, more]),
  ),
)('the %s is retried after %s', (step, name, status, more) =>
  withProxy(async (proxy) => {
    const op = operation();
    proxy.fail(step, () => errorReply(status, name, more));
    const first = await op.instance(respondFor(step, op), { client: proxy.client })();
    expect([await op.instance()(), op.runs, proxy.injected]).toEqual([replayOf(first), 1, 1]);
  }, ONE_ATTEMPT),
);

/** A client whose nth call fails inside the SDK, before anything is sent. */
function failingAt(nth, properties) {
  const client = newClient(undefined, ONE_ATTEMPT);
  let calls = 0;
  client.middlewareStack.add((next) => async (args) => {
    if (++calls === nth) throw Object.assign(new Error('injected'), properties);
    return next(args);
  });
  return client;
}

test.each([
  { code: 'EAI_AGAIN' },
  { code: 'ERR_HTTP2_STREAM_ERROR' },
  { cause: { cause: { code: 'ECONNRESET' } } },
  { name: 'ExpiredTokenException', $metadata: { httpStatusCode: 400, credentialsInvalidated: true } },
  { name: 'AccessDeniedException', $metadata: { httpStatusCode: 400, clockSkewCorrected: true } },
])('the claim is retried after %j', async (properties) => {
  expect((await operation().instance(created, { client: failingAt(1, properties) })()).statusCode).toBe(201);
});

test.each([
  { name: 'CredentialsProviderError' },
  { name: 'SomethingNew', $metadata: { httpStatusCode: 400 } },
])('%j is a 503 at once before the handler has run, and is retried after it', async (properties) => {
  expect(refusalOf(await operation().instance(created, { client: failingAt(1, properties) })())).toEqual(
    UNAVAILABLE,
  );
  for (const [respond, kind] of [
    [() => created, 'ran'],
    [committing, 'ran'],
    [() => () => ({ statusCode: 500 }), 'freed'],
  ]) {
    const op = operation();
    await op.instance(respond(op), { client: failingAt(2, properties) })();
    expect(op.kinds()).toEqual([kind]);
  }
});

test.each(['AccessDeniedException', 'ResourceNotFoundException', 'ValidationException'])(
  'the record is not retried after %s',
  (name) =>
    withProxy(async (proxy) => {
      const op = operation();
      proxy.fail('record', () => errorReply(400, name));
      await op.instance(created, { client: proxy.client })();
      expect([op.kinds(), proxy.steps()]).toEqual([['unrecorded'], ['claim', 'record']]);
    }),
);

test('a failed condition is not retried, although the SDK has corrected its clock from that reply', async () => {
  const op = operation();
  const first = await op.instance()();
  const client = newClient(undefined, ONE_ATTEMPT);
  let puts = 0;
  client.middlewareStack.add((next, { commandName }) => (args) => {
    if (commandName === 'PutItemCommand') puts++;
    return next(args).catch((error) => {
      error.$metadata.clockSkewCorrected = true;
      throw error;
    });
  });
  expect([await op.instance(created, { client })(), puts]).toEqual([replayOf(first), 1]);
});
