import { existsSync } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { wrap } from '../../../../lambda/wrap.ts';
import '../../../../local/awslambda.ts';
import { work } from './work.js';

async function* answerOf({ repeats = 1, chunks = 1, waitsFor, ending }) {
  yield* Array(chunks).fill(`${work().body} `.repeat(repeats));
  while (waitsFor && !existsSync(waitsFor)) await sleep(10);
  if (ending === 'throw') throw new Error('the model failed');
  yield 'done';
}

function* rowsOf(count) {
  for (let row = 0; row < count; row++) yield `${String(row).padStart(19)}\n`;
}

/** The event's `script` says what it does. It is not part of the fingerprint, so a retry can have another. */
async function answer({ script = {} }, responseStream) {
  const stream = awslambda.HttpResponseStream.from(responseStream, {
    statusCode: 201,
    headers: { 'X-Model': 'm' },
  });
  if (script.ending === 'only end') stream.end(work().body);
  else if (script.ending === 'await finished') await stream.end(work().body).finished();
  else if (script.ending === 'destroy')
    stream.write(work().body, () => stream.destroy(new Error('the model failed')));
  else if (script.ignoresDrain) {
    for (const row of rowsOf(script.rows)) stream.write(row);
    stream.end();
  } else if (script.rows) await pipeline(rowsOf(script.rows), stream);
  else await pipeline(answerOf(script), stream);
  if (script.ending !== 'throw later') return;
  await sleep(1000);
  throw new Error('too late');
}

export const handler = wrap(awslambda.streamifyResponse((...args) => answer(...args)));
export const inside = awslambda.streamifyResponse(wrap(answer));
