// Sends a streaming handler's response over HTTP.
import type { ServerResponse } from 'node:http';
import type { Writable } from 'node:stream';
import { invokeStreaming } from './invoke-streaming.ts';
import { type Reply, setHead } from './payload.ts';

/** Gives the head and the body's first chunk, or `undefined` if the handler failed. It never rejects. */
export async function sendStream(
  response: ServerResponse,
  call: (stream: Writable) => unknown,
): Promise<Reply | undefined> {
  const start: Reply = { statusCode: 200 };
  let waiting: (() => void) | undefined;
  const resume = (): void => {
    const ready = waiting;
    waiting = undefined;
    ready?.();
  };
  // Lambda does not tell a function that its caller has gone, so from then on its bytes are dropped.
  response.on('drain', resume).on('close', resume);
  try {
    await invokeStreaming(call, {
      head(head) {
        setHead(response, head);
        response.flushHeaders();
        Object.assign(start, head);
      },
      write(bytes, ready) {
        start.body ||= bytes.toString('utf8', 0, 1024);
        if (response.destroyed || response.write(bytes)) ready();
        else waiting = ready;
      },
      end: () => response.end(),
    });
    return start;
  } catch (error) {
    console.error(error);
    // What was written goes out first. The last chunk never does, which is how a client knows a broken body.
    response.socket?.destroySoon();
    return undefined;
  }
}
