import { commit, wrap } from '../../wrap.ts';
import { newAgentId, parseNewAgent } from '../agent.ts';
import { readJsonObject } from '../body.ts';
import { idempotencyOptions } from '../database.ts';
import { type ApiHandler, endpoint, json } from '../http.ts';
import { AGENTS_TABLE, nameOf } from '../tables.ts';

const createAgent = endpoint(async (org, event, context) => {
  const agent = { id: newAgentId(), ...parseNewAgent(readJsonObject(event)) };
  const Put = { TableName: nameOf(AGENTS_TABLE), Item: { org, ...agent } };
  return commit(context, [{ Put }], json(201, agent, { Location: `/api/v1/agents/${agent.id}` }));
});

export const handler: ApiHandler = wrap(createAgent, idempotencyOptions());
