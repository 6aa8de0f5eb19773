// The streaming handler that the measures of streams use.
import '../local/awslambda.ts';
import { pipeline } from 'node:stream/promises';
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { StreamifyHandler } from 'aws-lambda';
import { wrap } from '../lambda/wrap.ts';
import { type Event, TABLE } from './workload.ts';

type Handler = StreamifyHandler<Event, void>;
type Chunks = () => Iterable<string | Buffer> | AsyncIterable<string | Buffer>;

/** With no client, it is not wrapped. */
export function handlerOf(chunks: Chunks, client?: DynamoDBClient): Handler {
  const handler: Handler = awslambda.streamifyResponse(async (_event, stream) => {
    const head = { statusCode: 200, headers: { 'Content-Type': 'text/event-stream' } };
    await pipeline(chunks(), awslambda.HttpResponseStream.from(stream, head));
  });
  return client ? wrap(handler, { client, tableName: TABLE, cacheBytes: 0 }) : handler;
}
