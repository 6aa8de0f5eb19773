// What one `wrap` or `once` keeps between calls: its client, its cache and its way of reporting.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { Attempt, Concurrency, Ending, Mode } from '../protocol/attempt.ts';
import { createCache } from '../protocol/cache.ts';
import { type LogFields, log } from '../protocol/log.ts';
import type { Outcome } from '../protocol/outcome.ts';
import { modeOf } from '../protocol/protocol.ts';
import type { Fingerprints } from '../store/entry.ts';
import type { SharedOptions } from './options.ts';
import type { Scope } from './scope.ts';

export interface EngineSettings extends SharedOptions {
  ttlSeconds: number;
  concurrency: Concurrency;
  waitMs: number;
  atMostOnce: boolean;
  cacheBytes: number;
}

export interface Engine<TSettings = EngineSettings> {
  settings: TSettings;
  mode: Mode;
  client(): DynamoDBClient;
  tableName(): string;
  attempt(pk: string, request: Fingerprints, fields: LogFields, remainingMs: () => number): Attempt;
  /** Tells `onOutcome`. It never rejects. */
  report(fields: LogFields, ending: Ending, scope: Scope | undefined): Promise<void>;
}

export function createEngine<TSettings extends EngineSettings>(
  door: 'wrap' | 'once',
  settings: TSettings,
): Engine<TSettings> {
  const mode = modeOf(door, settings);
  const cache = createCache(settings.cacheBytes);
  const life = { ttlSeconds: settings.ttlSeconds };
  let ownClient = settings.client as DynamoDBClient | undefined;
  let ownTableName = settings.tableName;
  // One attempt a call: retry.ts repeats calls itself, and the SDK's pauses would ignore the deadline.
  const client = (): DynamoDBClient => (ownClient ??= new DynamoDBClient({ maxAttempts: 1 }));
  const tableName = (): string => (ownTableName ??= tableNameFromEnvironment());

  return {
    settings,
    mode,
    client,
    tableName,
    attempt(pk, { fingerprint, canonical }, { requestId, org, name, key }, remainingMs) {
      const table = { name: tableName(), client: client() };
      return { table, cache, mode, life, pk, fingerprint, canonical, remainingMs, requestId, org, name, key };
    },
    async report(fields, ending, scope) {
      if (!settings.onOutcome) return;
      const code = ending.kind === 'refused' ? ending.code : undefined;
      const tookOver = Boolean(scope?.run?.tookOver || scope?.stepTookOver);
      const outcome: Outcome = { kind: ending.kind, org: fields.org, key: fields.key, code, tookOver };
      if (fields.name !== undefined) outcome.name = fields.name;
      if (scope?.stepUnknown) outcome.stepUnknown = true;
      try {
        await settings.onOutcome(outcome);
      } catch (error) {
        log('error', 'onOutcome threw', fields, error);
      }
    },
  };
}

function tableNameFromEnvironment(): string {
  const name = process.env.IDEMPOTENCY_TABLE_NAME;
  if (name) return name;
  throw new Error(
    'middy-idempotency-key has no table: set IDEMPOTENCY_TABLE_NAME or the "tableName" option.',
  );
}
