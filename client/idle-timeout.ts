// A connection can go silent and stay open, and `fetch` in a browser then waits for ever.
import { withBody } from './with-body.ts';

/** Gives `response` with a body that fails, and closes its connection, once a read has waited for `limitMs`. */
export function withIdleTimeout(response: Response, limitMs: number): Response {
  if (!response.body || limitMs === Infinity) return response;
  const reader = response.body.getReader();
  const body = new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        let timeout: DOMException | undefined;
        const timer = setTimeout(() => {
          timeout = new DOMException(`The stream was silent for ${limitMs} ms.`, 'TimeoutError');
          // This ends the read, as if the stream had ended.
          reader.cancel(timeout).catch(() => {});
        }, limitMs);
        const read = await reader.read().finally(() => clearTimeout(timer));
        if (timeout) throw timeout;
        if (read.done) controller.close();
        else controller.enqueue(read.value);
      },
      cancel: (reason) => reader.cancel(reason),
    },
    // Nothing is read ahead, so the time that the caller spends between reads does not count.
    { highWaterMark: 0 },
  );
  return withBody(response, body);
}
