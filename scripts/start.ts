// npm start
import { CREDENTIALS, REGION } from '../local/environment.ts';
import { LOCAL_API_KEYS, startSample } from './sample.ts';

const { PORT, DYNAMODB_ENDPOINT } = process.env;

try {
  const port = Number(PORT || 3000);
  if (!Number.isInteger(port) || port < 0 || port > 65_535) {
    throw new Error(`PORT must be a whole number from 0 to 65535, not "${PORT}".`);
  }
  const api = await startSample({ port, endpoint: DYNAMODB_ENDPOINT || undefined, log: console.log });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => api.stop().then(() => process.exit()));

  // The command empties AWS_PROFILE, since the SDK would take a profile's credentials over the dummy ones.
  console.log(`The agents API is at ${api.url}. API keys: ${Object.keys(LOCAL_API_KEYS).join(', ')}.

Send this twice. The second answer is a replay:

  curl -i ${api.url}/api/v1/agents \\
    -H 'Authorization: Bearer local-acme' -H 'Idempotency-Key: first-try' \\
    -H 'Content-Type: application/json' \\
    -d '{"handle":"support","name":"Support","instructions":"Answer politely."}'

Then see that there is one agent:

  curl ${api.url}/api/v1/agents -H 'Authorization: Bearer local-acme'

And, from this folder, see what is stored for the key:

  AWS_ENDPOINT_URL_DYNAMODB='${api.database.endpoint}' AWS_REGION=${REGION} AWS_PROFILE= \\
    AWS_ACCESS_KEY_ID=${CREDENTIALS.accessKeyId} AWS_SECRET_ACCESS_KEY=${CREDENTIALS.secretAccessKey} \\
    npm run --silent command -- inspect first-try --org acme --table ${api.database.tableName}

Ctrl-C stops everything.
`);
} catch (error) {
  console.error((error as Error).message);
  process.exit(1);
}
