// Importing this gives a process outside Lambda the runtime's `awslambda` global, which streaming handlers use as
// they load. On Lambda it changes nothing. The types of that global are in `@types/aws-lambda`.
import {
  DELIMITER,
  HIGH_WATER_MARK,
  PRELUDE_TYPE,
  type RuntimeStream,
  STREAMING,
} from '../lambda/idempotency/http/stream/runtime.ts';

function streamifyResponse(handler: object, options?: { highWaterMark?: unknown }): object {
  const size = options?.highWaterMark;
  if (typeof size === 'number') Reflect.set(handler, HIGH_WATER_MARK, Math.trunc(size));
  return Object.assign(handler, { [STREAMING]: 'response' });
}

// biome-ignore lint/complexity/noStaticOnlyClass: it is a class in the runtime and in its types.
class HttpResponseStream {
  static from(stream: RuntimeStream, prelude: unknown): RuntimeStream {
    const json = JSON.stringify(prelude);
    stream.setContentType(PRELUDE_TYPE);
    stream._onBeforeFirstWrite = (write) => {
      write(json);
      write(Buffer.from(DELIMITER));
    };
    return stream;
  }
}

// The AWS SDK makes this global too, for a store of its own, so it may be there with neither member.
const realm = globalThis as { awslambda?: { streamifyResponse?: unknown; HttpResponseStream?: unknown } };
realm.awslambda ??= {};
realm.awslambda.streamifyResponse ??= streamifyResponse;
realm.awslambda.HttpResponseStream ??= HttpResponseStream;
