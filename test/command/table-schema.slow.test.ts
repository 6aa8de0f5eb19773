import { ScanCommand } from '@aws-sdk/client-dynamodb';
import { expect, test } from '@jest/globals';
import { step } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { command, inPieces } from '../support/command.ts';
import { captureLogs, client, operation, TABLE } from '../support/harness.ts';

captureLogs();

const tableName = 'command-schema';
const tableSchema = { partitionKey: 'key', sortKey: 'a.b', ttlAttribute: 'ttl' };
const SCHEMA = JSON.stringify(tableSchema);
const ENV = { IDEMPOTENCY_TABLE_NAME: tableName, IDEMPOTENCY_TABLE_SCHEMA: SCHEMA };
await createTable(client, tableName, tableSchema);

const inspect = (op, flags, env) => command(['inspect', op.key, '--org', 'acme', '--json', ...flags], env);
const stateOf = async (...args) => JSON.parse((await inspect(...args)).stdout).state;

test('inspect and forget take the schema from the flag or the variable', async () => {
  const op = operation();
  const pause = (_, own) => step(own, 'large', inPieces).then(() => ({ statusCode: 500 }));
  await op.instance(pause, { tableName, tableSchema })();
  expect(await stateOf(op, ['--table', tableName, '--table-schema', SCHEMA])).toBe('paused');
  expect(await stateOf(op, ['--table-schema', SCHEMA], { ...ENV, IDEMPOTENCY_TABLE_SCHEMA: '{' })).toBe(
    'paused',
  );
  expect(await stateOf(op, ['--step', 'large'], ENV)).toBe('finished');

  const { status } = await command(['forget', op.key, '--org', 'acme', '--with-steps', '--yes'], ENV);
  const { Count } = await client.send(new ScanCommand({ TableName: tableName, ConsistentRead: true }));
  expect([status, Count]).toEqual([0, 0]);
});

test('the variable does not apply to a table that --table names', async () => {
  const op = operation();
  await op.instance()();
  expect(await stateOf(op, ['--table', TABLE], ENV)).toBe('finished');
});

test.each([
  [['--table-schema', SCHEMA], {}, 1, /partition key "key" and the sort key "a.b".*tableSchema/],
  [['--table-schema', ''], {}, 2, /--table-schema takes JSON/],
  [['--table-schema', 'PK'], {}, 2, /--table-schema must be JSON/],
  [[], { IDEMPOTENCY_TABLE_SCHEMA: '{}' }, 2, /IDEMPOTENCY_TABLE_SCHEMA takes the attribute names/],
])('%j with %j ends with %i', async (flags, env, status, cause) => {
  expect(await inspect(operation(), flags, env)).toMatchObject({
    status,
    stdout: '',
    stderr: expect.stringMatching(cause),
  });
});
