// Which table a command is about, and which item in it.
import { oncePkOf, pkOf } from '../lambda/idempotency/store/keys.ts';
import { parseSchema, type TableSchema } from '../lambda/idempotency/store/schema.ts';
import { UsageError } from './failure.ts';

export const TABLE_OPTIONS = { table: { type: 'string' }, 'table-schema': { type: 'string' } } as const;

export const TARGET_OPTIONS = {
  ...TABLE_OPTIONS,
  org: { type: 'string' },
  name: { type: 'string' },
  step: { type: 'string', multiple: true },
} as const;

export const TABLE_HELP = `  --table TABLE   A name or an ARN. Default: IDEMPOTENCY_TABLE_NAME.
  --table-schema JSON
                  The function's tableSchema, such as '{"partitionKey":"PK","sortKey":"SK","ttlAttribute":"ttl"}'.
                  Default: IDEMPOTENCY_TABLE_SCHEMA, unless you give --table.

The region, credentials and endpoint are the AWS SDK's: AWS_PROFILE, AWS_REGION, AWS_ENDPOINT_URL_DYNAMODB.`;

export const TARGET_HELP = `  --org ORG       The org that sent the request.
  --name NAME     In place of --org: the name of a once function.
  --step LABEL    One of the key's steps. Repeat it for a nested step, outermost first.
${TABLE_HELP}`;

interface Given {
  org?: string | undefined;
  name?: string | undefined;
  step?: string[] | undefined;
  table?: string | undefined;
  'table-schema'?: string | undefined;
}

export interface NamedTable {
  tableName: string;
  schema: TableSchema | undefined;
}

export interface Target extends NamedTable {
  /** The key's own `pk`, even if `names` has a step. */
  keyPk: string;
  /** As a log line names it. */
  names: Pick<Given, 'org' | 'name' | 'step'> & { key: string };
}

export function targetOf(key: string, given: Given): Target {
  const { org, name, step } = given;
  let keyPk: string;
  if (org && name === undefined) keyPk = pkOf(org, key);
  else if (name && org === undefined) keyPk = oncePkOf(name, key);
  else throw new UsageError('Give either --org, for a request, or --name, for a once function.');
  if (step?.includes('')) throw new UsageError("--step takes a step's label.");
  return { ...tableOf(given), keyPk, names: { key, org, name, step } };
}

export function tableOf(given: Given): NamedTable {
  const tableName = given.table ?? process.env.IDEMPOTENCY_TABLE_NAME;
  if (!tableName) throw new UsageError('There is no table: give --table, or set IDEMPOTENCY_TABLE_NAME.');
  return { tableName, schema: schemaOf(given) };
}

function schemaOf({ table, 'table-schema': json }: Given): TableSchema | undefined {
  // A shell gives this for a variable that is not set. Taken for "no schema", it would look at the wrong item.
  if (json === '') throw new UsageError('--table-schema takes JSON, and was empty.');
  try {
    if (json !== undefined) return parseSchema(json, '--table-schema');
    // The variable describes the table that the environment names, and no other.
    if (table !== undefined) return undefined;
    return parseSchema(process.env.IDEMPOTENCY_TABLE_SCHEMA, 'IDEMPOTENCY_TABLE_SCHEMA');
  } catch (error) {
    throw new UsageError((error as Error).message);
  }
}
