import { join } from 'node:path';
import { commit, wrap } from '../../lambda/wrap.ts';
import { startDynamoDB } from '../../local/index.ts';
import { event } from './events.ts';
import { ENGINES } from './global-engines.js';
import { ROOT } from './run.ts';

// It also points the environment at the first database, and every test and child process inherits that.
export default async function setup() {
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  process.env.CDK_DISABLE_CLI_TELEMETRY = 'true';
  // Halves the start of each of the hundreds of processes that the slow tests run.
  process.env.NODE_COMPILE_CACHE ??= join(ROOT, 'node_modules/.cache/node');
  globalThis.databases = await Promise.all(
    ENGINES.map((engine, index) => startDynamoDB({ engine, setEnvironment: index === 0 })),
  );
  process.env.SECOND_ENGINE_ENDPOINT = globalThis.databases[1]?.endpoint ?? '';
  // Java's first calls can be slow enough to be retried, which would upset a test that counts calls.
  await wrap((_, context) => commit(context, [], { statusCode: 201 }))(event('warm-up'));
}
