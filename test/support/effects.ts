// The items that test handlers write with `commit`: one for each run, so that duplicates can be counted.
import { QueryCommand } from '@aws-sdk/client-dynamodb';
import { commit } from '../../lambda/wrap.ts';
import { createTable } from '../../local/create-table.ts';
import { client, created } from './harness.ts';

export const EFFECTS = 'effects';
await createTable(client, EFFECTS, { partitionKey: 'op', sortKey: 'run' });

export const effect = (op, run, more = {}) => ({
  Put: { TableName: EFFECTS, Item: { op: op.key, run: String(run) }, ...more },
});
export const failingEffect = (op) => effect(op, 'never', { ConditionExpression: 'attribute_exists(op)' });

export const committing =
  (op, respond = created) =>
  (run, context) =>
    commit(context, [effect(op, run)], respond(run));

export async function effectItems(op) {
  const query = {
    TableName: EFFECTS,
    KeyConditionExpression: 'op = :op',
    ExpressionAttributeValues: { ':op': { S: op.key } },
  };
  return (await client.send(new QueryCommand({ ...query, ConsistentRead: true }))).Items;
}

export const effectsOf = async (op) => (await effectItems(op)).map((item) => item.run.S);
