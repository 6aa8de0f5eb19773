import { addressOf, readAgent } from '../agent-items.ts';
import { type ApiHandler, endpoint, json } from '../http.ts';

export const handler: ApiHandler = endpoint(async (org, event) =>
  json(200, await readAgent(addressOf(org, event))),
);
