// Which item `inspect` and `forget` are about.
import { oncePkOf, pkOf, stepPkOf } from '../../lambda/idempotency/store/keys.ts';
import { UsageError } from './failure.ts';

export const TARGET_OPTIONS = {
  org: { type: 'string' },
  name: { type: 'string' },
  step: { type: 'string', multiple: true },
  table: { type: 'string' },
} as const;

export const TARGET_HELP = `  --org ORG       The org that sent the request.
  --name NAME     In place of --org: the name of a once function.
  --step LABEL    One of the key's steps. Repeat it for a nested step, outermost first.
  --table TABLE   A name or an ARN. Default: IDEMPOTENCY_TABLE_NAME.

The region, credentials and endpoint are the AWS SDK's: AWS_PROFILE, AWS_REGION, AWS_ENDPOINT_URL_DYNAMODB.`;

interface Given {
  org?: string | undefined;
  name?: string | undefined;
  step?: string[] | undefined;
  table?: string | undefined;
}

export interface Target {
  tableName: string;
  pk: string;
  /** As a log line names it. */
  names: Omit<Given, 'table'> & { key: string };
}

export function targetOf(key: string, { org, name, step, table }: Given): Target {
  let pk: string;
  if (org && name === undefined) pk = pkOf(org, key);
  else if (name && org === undefined) pk = oncePkOf(name, key);
  else throw new UsageError('Give either --org, for a request, or --name, for a once function.');
  for (const label of step ?? []) {
    if (!label) throw new UsageError("--step takes a step's label.");
    pk = stepPkOf(pk, label);
  }
  const tableName = table ?? process.env.IDEMPOTENCY_TABLE_NAME;
  if (!tableName) throw new UsageError('There is no table: give --table, or set IDEMPOTENCY_TABLE_NAME.');
  return { tableName, pk, names: { key, org, name, step } };
}
