// Streaming handlers, and a caller that shows what it has had so far.
import '../../local/awslambda.ts';
import { wrap } from '../../lambda/wrap.ts';
import { invokeStreaming } from '../../local/invoke-streaming.ts';
import { context, event } from './events.ts';
import { client, operation } from './harness.ts';

export const HEAD = { statusCode: 200, headers: { 'Content-Type': 'text/event-stream' } };
export const withHead = (stream, head = HEAD) => awslambda.HttpResponseStream.from(stream, head);

export function says(stream, run) {
  withHead(stream).write(`run ${run}, `);
  stream.end('done');
}

/**
 * Starts a request. `seen` is what the caller has had, and `done` gives the same once the invocation is over, with
 * an `error` if the stream broke. While `isStalled`, the caller takes one chunk and no more.
 */
export function startStream(handler, request, { lambdaContext = context(), isStalled = false } = {}) {
  const chunks = [];
  let head;
  let waiting;
  const call = {
    hasEnded: false,
    bytes: () => Buffer.concat(chunks),
    seen: () => ({ ...head, body: String(call.bytes()) }),
    readOn() {
      isStalled = false;
      waiting?.();
    },
  };
  const receiver = {
    head: (given) => {
      head = given;
    },
    write(bytes, ready) {
      chunks.push(bytes);
      if (isStalled) waiting = ready;
      else ready();
    },
    end: () => {
      call.hasEnded = true;
    },
  };
  const invoke = (stream) => handler(request, Object.assign(call, { stream }).stream, lambdaContext);
  call.done = invokeStreaming(invoke, receiver).then(call.seen, (error) => ({ ...call.seen(), error }));
  return call;
}

/** An `operation` whose `streaming` makes an instance of a streaming handler, which calls `respond(stream, run, context)`. */
export function streamedOperation() {
  const op = operation();
  op.streaming = (respond = says, options = {}) => {
    const handler = wrap(
      awslambda.streamifyResponse(async (_event, stream, context) => respond(stream, ++op.runs, context)),
      { client, onOutcome: (outcome) => op.outcomes.push(outcome), ...options },
    );
    const start = (request, how) => startStream(handler, event(op.key, request), how);
    return Object.assign((request, how) => start(request, how).done, { start, handler });
  };
  return op;
}
