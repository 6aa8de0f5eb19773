// Keeps clients that are made with no options, such as the middleware's own, away from AWS.
import { DynamoDBClient, ListTablesCommand } from '@aws-sdk/client-dynamodb';
import type { TableSchema } from '../lambda/idempotency/store/schema.ts';

export const REGION = 'us-east-1';
/** DynamoDB Local takes only letters and digits in an access key. */
export const CREDENTIALS = { accessKeyId: 'local', secretAccessKey: 'local' };

type Variables = Record<string, string | undefined>;

/** Gives the function that undoes it. */
export function pointEnvironment(endpoint: string, tableName: string, schema?: TableSchema): () => void {
  const previous = setVariables({
    IDEMPOTENCY_TABLE_NAME: tableName,
    // With no schema it is cleared, since one that is left over would describe another table.
    IDEMPOTENCY_TABLE_SCHEMA: schema && JSON.stringify(schema),
    AWS_ENDPOINT_URL_DYNAMODB: endpoint,
    AWS_REGION: REGION,
    AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
    AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
    // Each of these could bring back real credentials or a real endpoint.
    AWS_PROFILE: undefined,
    AWS_SESSION_TOKEN: undefined,
    AWS_IGNORE_CONFIGURED_ENDPOINT_URLS: 'false',
  });
  return () => void setVariables(previous);
}

/** Older SDKs ignore the endpoint's variable. This asks the installed one where it would go, and sends nothing. */
export async function checkDefaultClient(endpoint: string): Promise<void> {
  const wanted = new URL(endpoint).hostname;
  let hostname = wanted;
  const handle = async (request: { hostname: string }): Promise<never> => {
    hostname = request.hostname;
    throw new Error('Not sent.');
  };
  const client = new DynamoDBClient({ maxAttempts: 1, requestHandler: { handle } });
  await client.send(new ListTablesCommand({})).catch(() => {});
  if (hostname === wanted) return;
  throw new Error(
    `This AWS SDK ignores AWS_ENDPOINT_URL_DYNAMODB, so its clients would call ${hostname}. Update it, or call ` +
      'startDynamoDB({ setEnvironment: false }) and pass the "client" and "tableName" that it gives to wrap.',
  );
}

/** Gives the values that it replaced. */
function setVariables(variables: Variables): Variables {
  const previous: Variables = {};
  for (const [name, value] of Object.entries(variables)) {
    previous[name] = process.env[name];
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
  }
  return previous;
}
