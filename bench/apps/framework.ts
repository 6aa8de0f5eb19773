import type { RequestListener, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { Handler, Reply } from '../workload.ts';

/** Loads from the compatibility tests' install. That gives no types, so `tsc` passes without that install. */
export const requireOutside = createRequire(
  new URL('../../test/compatibility/package.json', import.meta.url),
);

export interface Guard {
  org: string;
  tableName: string;
  client: DynamoDBClient | undefined;
}

/** A route goes on once this has resolved. */
export type Pause = (res: ServerResponse) => Promise<void>;

/** The same app in each framework. Its route `POST /orders` parses a JSON body, and answers with a reply. */
export interface Framework {
  /** Behind the framework's usual adapter. With no `guard`, the app has no middleware of this package. */
  onLambda(work: () => Promise<Reply>, guard?: Guard): Handler;
  /** It also has `/mid-route`, which pauses before it answers, and `/mid-stream`, which pauses between two chunks. */
  onServer(work: () => Promise<Reply>, guard: Guard, pause: Pause): RequestListener;
}

export function checkOrder(order: unknown): void {
  if (!Object(order).sku) throw new Error('The route did not get its parsed body.');
}
