// How Lambda knows a streaming handler, and how a stream carries its status and headers: as JSON before the body.

export const STREAMING = Symbol.for('aws.lambda.runtime.handler.streaming');
export const HIGH_WATER_MARK = Symbol.for('aws.lambda.runtime.handler.streaming.highWaterMark');

/** With any other content type, all of the stream is the body. */
export const PRELUDE_TYPE = 'application/vnd.awslambda.http-integration-response';
export const DEFAULT_TYPE = 'application/octet-stream';
export const DELIMITER = '\0\0\0\0\0\0\0\0';

/** Gives `undefined` if `bytes` has no delimiter, and throws if what comes before it is not JSON. */
export function splitPrelude(bytes: Buffer): [prelude: object, body: Buffer] | undefined {
  const at = bytes.indexOf(DELIMITER);
  return at < 0
    ? undefined
    : [JSON.parse(bytes.toString('utf8', 0, at)), bytes.subarray(at + DELIMITER.length)];
}
