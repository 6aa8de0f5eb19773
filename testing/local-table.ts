// A crash test leaves items and broken claims behind, so it must never reach a table on AWS.
import { DynamoDBClient, ListTablesCommand } from '@aws-sdk/client-dynamodb';
import type { Table } from '../lambda/idempotency/store/store.ts';

/** A local database can have any host name, such as a container's, so it is AWS's domains that are listed. */
const AWS_HOST =
  /(^|\.)(aws|amazonaws\.(com|com\.cn|eu)|amazonwebservices\.(com\.cn|eu)|c2s\.ic\.gov|sc2s\.sgov\.gov|adc-e\.uk|hci\.ic\.gov)\.?$/i;

const ADVICE =
  'Call startDynamoDB() from middy-idempotency-key/local before the handler is first used, or give the handler ' +
  'a "client" whose endpoint is a local database.';

interface ClientConfig {
  endpoint?(): Promise<{ hostname: string }>;
  serviceConfiguredEndpoint?(): Promise<string | undefined>;
  ignoreConfiguredEndpointUrls?: boolean;
}

/** It sends nothing, and does not ask for credentials, since even that can reach AWS. */
export async function checkIsLocal({ name, client }: Table): Promise<void> {
  if (name.startsWith('arn:'))
    throw new Error(
      `crashTest refuses a table on AWS, and "${name}" is an ARN. Name a table in a local database.`,
    );
  const config = client.config as ClientConfig | undefined;
  if (!config)
    throw new Error(
      `crashTest refuses a table on AWS, and cannot tell where this "client" sends its calls. ${ADVICE}`,
    );
  const hostname = await hostnameOf(config);
  if (hostname === undefined || AWS_HOST.test(hostname))
    throw new Error(`crashTest refuses a table on AWS, which is where "${name}" is. ${ADVICE}`);
}

/** Follows the SDK's own order. With no endpoint of any kind, a client goes to AWS. */
async function hostnameOf(config: ClientConfig): Promise<string | undefined> {
  if (config.endpoint) return (await config.endpoint()).hostname;
  if (config.ignoreConfiguredEndpointUrls) return undefined;
  if (!config.serviceConfiguredEndpoint) return defaultHostname();
  const url = await config.serviceConfiguredEndpoint();
  return url ? new URL(url).hostname : undefined;
}

/** An older SDK does not say whether it reads the endpoint's variable, so a client that cannot send is asked. */
async function defaultHostname(): Promise<string | undefined> {
  let hostname: string | undefined;
  const handle = async (request: { hostname: string }): Promise<never> => {
    hostname = request.hostname;
    throw new Error('Not sent.');
  };
  const credentials = { accessKeyId: 'local', secretAccessKey: 'local' };
  const client = new DynamoDBClient({
    region: 'us-east-1',
    credentials,
    maxAttempts: 1,
    requestHandler: { handle },
  });
  await client.send(new ListTablesCommand({})).catch(() => {});
  return hostname;
}
