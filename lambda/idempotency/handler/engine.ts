// What one `wrap` or `once` keeps between calls: its settings, its client and its cache.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { type Cache, createCache } from '../protocol/cache.ts';
import { type Mode, modeOf } from '../protocol/mode.ts';
import type { SharedSettings } from './options.ts';

export interface Engine {
  settings: SharedSettings;
  mode: Mode;
  cache: Cache;
  client(): DynamoDBClient;
  tableName(): string;
}

export function createEngine(door: 'wrap' | 'once', settings: SharedSettings): Engine {
  let client = settings.client as DynamoDBClient | undefined;
  let { tableName } = settings;
  return {
    settings,
    mode: modeOf(door, settings),
    cache: createCache(settings.cacheBytes),
    // One attempt a call: retry.ts repeats calls itself, and the SDK's pauses would ignore the deadline.
    client: () => (client ??= new DynamoDBClient({ maxAttempts: 1 })),
    tableName: () => (tableName ??= tableNameFromEnvironment()),
  };
}

function tableNameFromEnvironment(): string {
  const name = process.env.IDEMPOTENCY_TABLE_NAME;
  if (name) return name;
  throw new Error(
    'middy-idempotency-key has no table: set IDEMPOTENCY_TABLE_NAME or the "tableName" option.',
  );
}
