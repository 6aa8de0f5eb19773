// Agents as items of their table.
import { GetCommand } from '@aws-sdk/lib-dynamodb';
import { type Agent, isAgentId } from './agent.ts';
import { database } from './database.ts';
import { ApiError, type ApiEvent } from './http.ts';
import { AGENTS_TABLE, nameOf } from './tables.ts';

export interface AgentAddress {
  TableName: string;
  Key: { org: string; id: string };
}

export function agentNotFound(): ApiError {
  return new ApiError(404, 'agent_not_found', 'There is no agent with this id.');
}

/** Where the agent named in the path would be. */
export function addressOf(org: string, event: ApiEvent): AgentAddress {
  const id = event.pathParameters?.id ?? '';
  if (!isAgentId(id)) throw agentNotFound();
  return { TableName: nameOf(AGENTS_TABLE), Key: { org, id } };
}

export function agentOf(item: Record<string, unknown>): Agent {
  const { id, handle, name, instructions } = item as Agent;
  return { id, handle, name, instructions };
}

export async function readAgent(address: AgentAddress): Promise<Agent> {
  const { Item } = await database.send(new GetCommand({ ...address, ConsistentRead: true }));
  if (!Item) throw agentNotFound();
  return agentOf(Item);
}
