import { startDynamoDB } from '../../local/index.ts';

// It also points the environment at the database, and every test and child process inherits that.
export default async function setup() {
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  process.env.CDK_DISABLE_CLI_TELEMETRY = 'true';
  globalThis.database = await startDynamoDB();
}
