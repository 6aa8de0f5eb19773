// The sample's one route table. The CDK stack and the local gateway are both built from it.

export interface Route {
  /** The handler is `handlers/<name>.ts`. The stack's logical IDs come from it too, so it must not change. */
  name: string;
  method: 'GET' | 'POST' | 'PATCH' | 'DELETE';
  path: string;
  /** What the function may do to the agents table. A transaction needs the actions that it is made of. */
  agentActions: readonly ('GetItem' | 'PutItem' | 'UpdateItem' | 'DeleteItem' | 'Query')[];
  /** The handler is wrapped, and so needs the idempotency table. */
  wrapped?: true;
}

const AGENTS = '/api/v1/agents';
const AGENT = '/api/v1/agents/{id}';

export const ROUTES: readonly Route[] = [
  { name: 'create-agent', method: 'POST', path: AGENTS, agentActions: ['PutItem'], wrapped: true },
  { name: 'list-agents', method: 'GET', path: AGENTS, agentActions: ['Query'] },
  { name: 'get-agent', method: 'GET', path: AGENT, agentActions: ['GetItem'] },
  {
    name: 'update-agent',
    method: 'PATCH',
    path: AGENT,
    agentActions: ['GetItem', 'UpdateItem'],
    wrapped: true,
  },
  { name: 'delete-agent', method: 'DELETE', path: AGENT, agentActions: ['DeleteItem'] },
];

export function handlerUrl(name: string): URL {
  return new URL(`./handlers/${name}.ts`, import.meta.url);
}
