// The sample API on this machine: its real handlers and authorizer, over a local database.
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { saveApiKey } from '../lambda/api/api-keys.ts';
import { handlerUrl, ROUTES } from '../lambda/api/routes.ts';
import { AGENTS_TABLE, API_KEYS_TABLE, nameOf } from '../lambda/api/tables.ts';
import { createTable } from '../local/create-table.ts';
import {
  type LocalDynamoDB,
  type LocalGateway,
  type ServeOptions,
  serve,
  startDynamoDB,
} from '../local/index.ts';

/** Only this file creates them, so no deployed table has them. */
export const LOCAL_API_KEYS = { 'local-acme': 'acme', 'local-globex': 'globex' };

export interface SampleOptions extends Pick<ServeOptions, 'port' | 'timeoutMs' | 'log'> {
  /** A local database that is already running. */
  endpoint?: string | undefined;
  /** Keeps the tables apart from those of another copy in the same database. */
  tablePrefix?: string;
}

export interface Sample extends LocalGateway {
  database: Pick<LocalDynamoDB, 'endpoint' | 'tableName'>;
}

/** Once for each process: the handlers keep the client that they make when they are first imported. */
export async function startSample(options: SampleOptions = {}): Promise<Sample> {
  const { endpoint, tablePrefix = '', ...serveOptions } = options;
  const database = await startDynamoDB({ endpoint, tableName: `${tablePrefix}idempotency` });
  try {
    process.env[AGENTS_TABLE.variable] = `${tablePrefix}agents`;
    process.env[API_KEYS_TABLE.variable] = `${tablePrefix}api-keys`;
    for (const table of [AGENTS_TABLE, API_KEYS_TABLE])
      await createTable(database.client, nameOf(table), table);
    const documents = DynamoDBDocumentClient.from(database.client);
    for (const [apiKey, org] of Object.entries(LOCAL_API_KEYS)) {
      await saveApiKey(documents, nameOf(API_KEYS_TABLE), apiKey, org);
    }

    const load = async (name: string): Promise<() => unknown> =>
      (await import(handlerUrl(name).href)).handler;
    const routes: Record<string, () => unknown> = {};
    for (const { method, path, name } of ROUTES) routes[`${method} ${path}`] = await load(name);
    const gateway = await serve(routes, { ...serveOptions, authorizer: await load('authorizer') });
    return { url: gateway.url, database, stop: () => gateway.stop().then(database.stop) };
  } catch (error) {
    await database.stop();
    throw error;
  }
}
