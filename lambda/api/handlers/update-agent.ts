import type { TransactionCanceledException } from '@aws-sdk/client-dynamodb';
import { type CommitWrite, commit, wrap } from '../../wrap.ts';
import { type Agent, type AgentFields, FIELDS, parseChanges } from '../agent.ts';
import { type AgentAddress, addressOf, readAgent } from '../agent-items.ts';
import { readJsonObject } from '../body.ts';
import { idempotencyOptions } from '../database.ts';
import { ApiError, type ApiHandler, endpoint, json } from '../http.ts';

const MAX_TRIES = 8;

// `commit` takes the response before it writes, so the agent is read first. If it changes in between, the
// condition fails, nothing is written, and it is read again.
const updateAgent = endpoint(async (org, event, context) => {
  const address = addressOf(org, event);
  const changes = parseChanges(readJsonObject(event));
  for (let tries = 1; tries <= MAX_TRIES; tries++) {
    const agent = { ...(await readAgent(address)), ...changes };
    try {
      return await commit(context, [update(address, agent, changes)], json(200, agent));
    } catch (error) {
      const reasons = (error as TransactionCanceledException).CancellationReasons;
      if (reasons?.[0]?.Code !== 'ConditionalCheckFailed') throw error;
      await new Promise((resolve) => setTimeout(resolve, Math.random() * 25 * tries));
    }
  }
  throw new ApiError(503, 'agent_busy', 'Other requests keep changing this agent. Retry this one.');
});

/** Sets the changed fields, provided that the others are still what the response says. */
function update(address: AgentAddress, agent: Agent, changes: Partial<AgentFields>): CommitWrite {
  const terms = (changed: boolean): string[] =>
    FIELDS.filter((field) => field in changes === changed).map((field) => `#${field} = :${field}`);
  return {
    Update: {
      ...address,
      UpdateExpression: `SET ${terms(true).join(', ')}`,
      ConditionExpression: ['attribute_exists(id)', ...terms(false)].join(' AND '),
      ExpressionAttributeNames: Object.fromEntries(FIELDS.map((field) => [`#${field}`, field])),
      ExpressionAttributeValues: Object.fromEntries(FIELDS.map((field) => [`:${field}`, agent[field]])),
    },
  };
}

export const handler: ApiHandler = wrap(updateAgent, idempotencyOptions());
