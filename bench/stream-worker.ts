// One sample for streams.ts, in a process of its own. Arguments: "wrap" or "bare", and "reused" or "new" buffers.
import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { handlerOf } from './streamed.ts';
import { CONTEXT, eventFor } from './workload.ts';

const CHUNK = Buffer.alloc(50_000, 'x');
const [way, buffers] = process.argv.slice(2);
const client = way === 'wrap' ? new DynamoDBClient({}) : undefined;
// The line about a response that is too large to store is expected.
console.warn = () => {};

async function send(bytes: number): Promise<void> {
  function* chunks(): Iterable<Buffer> {
    for (let sent = 0; sent < bytes; sent += CHUNK.length)
      yield buffers === 'new' ? Buffer.from(CHUNK) : CHUNK;
  }
  let received = 0;
  // Like the runtime's stream, and unlike the local one, it copies nothing.
  const caller = new Writable({
    write(chunk: Buffer, _encoding, done) {
      received += chunk.length;
      setImmediate(done);
    },
  });
  const stream = Object.assign(caller, { setContentType() {} });
  await handlerOf(chunks, client)(eventFor(), stream, CONTEXT as never);
  await finished(stream);
  if (received < bytes) throw new Error(`Only ${received} of ${bytes} bytes arrived.`);
}

await send(CHUNK.length);
const before = process.memoryUsage.rss();
await send(2e8);
console.log(process.resourceUsage().maxRSS * 1024 - before);
