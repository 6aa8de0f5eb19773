// Opens the table with the SDK's usual configuration, and explains what goes wrong. The SDK's own messages are
// never printed: some quote the signed request, or the output of a credential process.
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import type { SdkError } from '../lambda/idempotency/store/faults.ts';
import type { Table } from '../lambda/idempotency/store/store.ts';
import { Failure } from './failure.ts';
import type { NamedTable } from './target.ts';

/** For one call, with its retries. */
export const CALL_MS = 8000;

const BAD_CREDENTIALS = /Signature|Token|UnrecognizedClient|Credentials/;

export async function openTable({ tableName: name, schema }: NamedTable): Promise<Table> {
  // The SDK's notice about Node 20 is about the SDK, and would bury the answer.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  const region = /^arn:[^:]+:dynamodb:([^:]+):/.exec(name)?.[1];
  // One attempt a call, since the store repeats calls itself.
  const client = new DynamoDBClient({ maxAttempts: 1, region });
  await client.config.region().catch(() => {
    throw new Failure(
      'There is no valid AWS region: set AWS_REGION, or AWS_PROFILE to a profile that has one.',
    );
  });
  await client.config.credentials().catch(() => {
    throw new Failure(
      'There are no AWS credentials: set AWS_PROFILE or AWS_ACCESS_KEY_ID, or sign in again.',
    );
  });
  return { client, name, schema };
}

/** `sequel` says where that leaves the key. */
export async function failureOf(table: Table, action: string, error: unknown, sequel = ''): Promise<Failure> {
  const where = `"${table.name}" in ${await table.client.config.region()}`;
  return new Failure(`${sentenceOf(error as SdkError, action, where, table)} ${sequel}`.trimEnd());
}

function sentenceOf({ name, code }: SdkError, action: string, where: string, { schema }: Table): string {
  if (name === 'ResourceNotFoundException')
    return `There is no table ${where}: check --table, the region and the account.`;
  if (name === 'AccessDeniedException') {
    return `Permission denied: you need dynamodb:${action} on ${where}, and kms:Decrypt if it has a key of its own.`;
  }
  if (name === 'ValidationException') {
    const sortKey = schema?.sortKey ? `the sort key "${schema.sortKey}"` : 'no sort key';
    return (
      `DynamoDB rejected a call with the string partition key "${schema?.partitionKey ?? 'pk'}" and ${sortKey}: ` +
      `check that ${where} is an idempotency table, or give its tableSchema with --table-schema, and that the ` +
      'key is not too long.'
    );
  }
  if (BAD_CREDENTIALS.test(name))
    return `AWS rejected the credentials (${name}): renew them, and check the clock.`;
  return `${action} on ${where} failed (${code ?? name}): check the endpoint and the network, or try again.`;
}
