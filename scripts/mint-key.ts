// npm run mint-key -- <org> [table]: stores the hash of a new API key, and prints the key.
import { existsSync, readFileSync } from 'node:fs';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { DynamoDBDocumentClient } from '@aws-sdk/lib-dynamodb';
import { newApiKey, saveApiKey } from '../lambda/api/api-keys.ts';

/** `cdk deploy` writes it, as cdk.json asks. */
const OUTPUTS_FILE = 'cdk-outputs.json';

function deployedTable(): string {
  const stacks = existsSync(OUTPUTS_FILE) ? JSON.parse(readFileSync(OUTPUTS_FILE, 'utf8')) : {};
  const table = stacks.AgentsApi?.ApiKeysTableArn;
  if (table) return table;
  throw new Error(
    `${OUTPUTS_FILE} names no table. Run "npx cdk deploy", or give the ApiKeysTableArn output after the org.`,
  );
}

try {
  const [org = '', givenTable] = process.argv.slice(2);
  if (!/^\w[\w.-]{0,63}$/.test(org)) {
    throw new Error(
      'Usage: npm run mint-key -- <org> [table]. An org is 1 to 64 letters, digits, "_", "." or "-".',
    );
  }
  const table = givenTable ?? deployedTable();
  // An ARN says which region the stack is in, whatever the shell's default is.
  const [, region, tableName = table] = /^arn:[^:]+:dynamodb:([^:]+):\d+:table\/(.+)$/.exec(table) ?? [];
  const apiKey = newApiKey();
  await saveApiKey(DynamoDBDocumentClient.from(new DynamoDBClient({ region })), tableName, apiKey, org);
  console.error(`A new API key for ${org}. Only its hash is stored, so it cannot be shown again.`);
  console.log(apiKey);
} catch (error) {
  console.error((error as Error).message || String(error));
  process.exit(1);
}
