// A key's list of steps is how `inspect` and `forget` find them, so it has each one or says that it may not.
import { expect, test } from '@jest/globals';
import { step } from '../../lambda/wrap.ts';
import { context } from '../support/events.ts';
import { captureLogs, created, deleteItem, operation } from '../support/harness.ts';
import { errorReply, withProxy } from '../support/proxy.ts';

captureLogs();
const failed = () => ({ statusCode: 500 });
const listOf = async (op) => JSON.parse((await op.item()).steps.S);

test('an atMostOnce step whose claim could not be taken back is listed', () =>
  withProxy(async (proxy) => {
    const op = operation();
    const denied = () => errorReply(400, 'AccessDeniedException');
    const respond = (_run, own) => {
      proxy.fail('claim', async (call) => (await call.deliver()) && denied());
      proxy.fail('release', denied);
      return step(own, 'mail', () => 'sent', { atMostOnce: true });
    };
    await op.instance(respond, { client: proxy.client })();
    expect([await op.state(), (await listOf(op)).labels]).toEqual(['paused', [['mail']]]);
  }));

test('the list is incomplete if a step was still running at the deadline', async () => {
  const op = operation();
  let leftMs = 30_000;
  const started = Promise.withResolvers();
  const respond = async (run, own) => {
    step(own, 'slow', () => new Promise(() => started.resolve()));
    await started.promise;
    leftMs = 600;
    return created(run);
  };
  await op.instance(respond)({}, { ...context(), getRemainingTimeInMillis: () => leftMs });
  expect(await listOf(op)).toEqual({ labels: [['slow']], mayBeShort: true });
});

test('the list is incomplete if it takes in a step that a forgotten key had left', async () => {
  const op = operation();
  const send = op.instance((_run, own) =>
    step(own, 'outer', (ctx) => step(ctx, 'inner', () => 1)).then(failed),
  );
  await send();
  await deleteItem(op.pk);
  await send();
  expect(await listOf(op)).toEqual({ labels: [['outer']], mayBeShort: true });
});
