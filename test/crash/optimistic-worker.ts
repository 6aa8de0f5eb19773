// One process that creates agents with no claim, through `commit` alone, until it is killed.
import { newAgentId } from '../../lambda/api/agent.ts';
import { json } from '../../lambda/api/http.ts';
import { commit, wrap } from '../../lambda/wrap.ts';
import { perilously, serveInPool } from './victim.ts';

await serveInPool('POST /api/v1/agents', 'agents', (TableName) =>
  wrap(
    (event, context) => {
      const agent = { id: newAgentId(), ...JSON.parse(event.body) };
      return perilously('commit', () =>
        commit(context, [{ Put: { TableName, Item: agent } }], json(201, agent)),
      );
    },
    { concurrency: 'optimistic' },
  ),
);
