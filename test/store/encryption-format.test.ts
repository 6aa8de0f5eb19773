// The fixture's pieces are far smaller than real ones. A reader takes any size.
import { createDecipheriv, createHash, createHmac, hkdfSync } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { brotliDecompressSync } from 'node:zlib';
import { expect, test } from '@jest/globals';
import { step } from '../../lambda/wrap.ts';
import { context, event } from '../support/events.ts';
import { captureLogs, operation, putItem, replayOf } from '../support/harness.ts';

captureLogs();

const { keys, items } = JSON.parse(
  readFileSync(new URL('../fixtures/format-3.json', import.meta.url), 'utf8'),
  (name, value) => (name === 'B' ? Buffer.from(value, 'base64') : value),
);
const RESPONSES = {
  json: { statusCode: 201, body: '{"refund":"é"}' },
  brotli: { statusCode: 201, body: 'refund é '.repeat(300) },
  pieces: { statusCode: 201, body: 'refund é '.repeat(300) },
};

test('docs/contributing.md is enough to decrypt format 3, with no code of the package', () => {
  const secrets = keys.map((key) => Buffer.from(key, 'base64'));
  const idOf = (secret) =>
    createHmac('sha256', secret).update('middy-idempotency-key key id').digest().subarray(0, 8);
  const itemAt = (pk) => items.find((item) => item.pk.S === pk);

  function open({ pk, recordId, fingerprint, canonical, bytes, pieces }) {
    const rest = Array.from(
      { length: pieces?.N ?? 0 },
      (_, index) => itemAt(`piece:${recordId.S}:${index}`).bytes.B,
    );
    const whole = Buffer.concat([bytes.B, ...rest]);
    expect(whole[0]).toBe(1);
    const secret = secrets.find((each) => idOf(each).equals(whole.subarray(1, 9)));
    const info = createHash('sha256')
      .update(JSON.stringify(['middy-idempotency-key record', pk.S, recordId.S]))
      .digest();
    const derived = Buffer.from(hkdfSync('sha256', secret, whole.subarray(9, 41), info, 76));
    expect(whole.subarray(41, 73)).toEqual(derived.subarray(44));
    const names = JSON.stringify([pk.S, recordId.S, fingerprint.S, canonical?.S ?? null]);
    const decipher = createDecipheriv('aes-256-gcm', derived.subarray(0, 32), derived.subarray(32, 44));
    decipher
      .setAAD(Buffer.concat([whole.subarray(0, 73), Buffer.from(names)]))
      .setAuthTag(whole.subarray(-16));
    const data = Buffer.concat([decipher.update(whole.subarray(73, -16)), decipher.final()]);
    return JSON.parse(data[0] === 1 ? brotliDecompressSync(data.subarray(1)) : data.subarray(1));
  }

  expect(items.filter((item) => item.recordId).map(open)).toEqual([
    ...Object.values(RESPONSES),
    { tagged: ['Set', 'a'] },
    { failure: { name: 'Error', message: 'Declined' } },
  ]);
  expect(itemAt('acme#format-3-paused').bytes.B).toEqual(
    Buffer.concat(secrets.map(idOf).sort(Buffer.compare)),
  );
});

test('format 3, as 0.5 stored it, replays and resumes', async () => {
  for (const item of items) await putItem(item);
  const resume = async (_, ctx) => {
    const failure = await step(ctx, 'failure', () => 'ran again').catch((error) => error.message);
    return [await step(ctx, 'tagged', () => 'ran again'), failure];
  };
  const { handler } = operation().instance(resume, { encryptWith: keys });
  const send = (name) => handler(event(`format-3-${name}`), context());
  for (const [name, response] of Object.entries(RESPONSES))
    expect(await send(name)).toEqual(replayOf(response));
  expect(await send('paused')).toEqual([new Set(['a']), 'Declined']);
});
