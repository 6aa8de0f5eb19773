// What one `wrap` or `once` keeps between calls: its settings, its client, its cache and its keys.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { type Cache, createCache } from '../protocol/cache.ts';
import { type Mode, modeOf } from '../protocol/mode.ts';
import { parseSchema, type TableSchema } from '../store/schema.ts';
import type { Table } from '../store/store.ts';
import { type KeysFor, keysFrom } from './encrypt-with.ts';
import type { SharedSettings } from './options.ts';
import { sharedSymbol } from './version.ts';

export interface Engine {
  settings: SharedSettings;
  mode: Mode;
  cache: Cache;
  keysFor: KeysFor;
  client(): DynamoDBClient;
  tableName(): string;
  schema(): TableSchema | undefined;
  table(remainingMs: () => number): Table;
  /** Whether the way in gave up on a function with this error, and left it running. */
  isTimeoutError(error: unknown): boolean;
  /** True the first time that it is asked about a subject. */
  isFirstWarning(subject: string): boolean;
}

/** Labels may hold ids, so there is no end to the steps that could be warned about. */
const MOST_WARNINGS = 1000;

export function createEngine(
  entryPoint: 'wrap' | 'once',
  settings: SharedSettings,
  isTimeoutError: Engine['isTimeoutError'] = () => false,
): Engine {
  let client = settings.client as DynamoDBClient | undefined;
  // Lambda gives start-up a whole core, and a small function's requests only a fraction of one.
  if (isOnLambda()) client ??= defaultClientIfPossible();
  let { tableName, tableSchema } = settings;
  const warned = new Set<string>();
  const engine: Engine = {
    settings,
    mode: modeOf(entryPoint, settings),
    cache: createCache(settings.cacheBytes),
    keysFor: keysFrom(settings.encryptWith),
    client: () => (client ??= defaultClient()),
    tableName: () => (tableName ??= tableNameFromEnvironment()),
    schema() {
      // The variable describes the table that the environment names, and no other.
      if (!settings.tableName)
        tableSchema ??= parseSchema(process.env.IDEMPOTENCY_TABLE_SCHEMA, 'IDEMPOTENCY_TABLE_SCHEMA');
      return tableSchema;
    },
    table: (remainingMs) => ({
      name: engine.tableName(),
      schema: engine.schema(),
      client: engine.client(),
      remainingMs,
    }),
    isTimeoutError,
    isFirstWarning(subject) {
      if (warned.has(subject)) return false;
      if (warned.size === MOST_WARNINGS) warned.clear();
      warned.add(subject);
      return true;
    },
  };
  return engine;
}

const isOnLambda = (): boolean => Boolean(process.env.AWS_LAMBDA_INITIALIZATION_TYPE);

const LAMBDA_CLIENT = sharedSymbol('client');

/** On Lambda all share one, and so one connection. Elsewhere each has its own, since tests change the environment. */
function defaultClient(): DynamoDBClient {
  const holder = (isOnLambda() ? globalThis : {}) as Record<symbol, DynamoDBClient>;
  // One attempt a call: retry.ts repeats calls itself, and the SDK's pauses would ignore the deadline.
  holder[LAMBDA_CLIENT] ??= new DynamoDBClient({ maxAttempts: 1 });
  return holder[LAMBDA_CLIENT];
}

function defaultClientIfPossible(): DynamoDBClient | undefined {
  try {
    return defaultClient();
  } catch {
    // The first request that needs a client tries again, and gets the error. Requests with no key go on working.
    return undefined;
  }
}

function tableNameFromEnvironment(): string {
  const name = process.env.IDEMPOTENCY_TABLE_NAME;
  if (name) return name;
  throw new Error(
    'middy-idempotency-key has no table: set IDEMPOTENCY_TABLE_NAME or the "tableName" option. In a unit ' +
      'test, pass testContext() as the context, and pass it on to every function made by wrap or once.',
  );
}
