import { withDurableExecution } from '@aws/durable-execution-sdk-js';
import { wrap } from '../../../../lambda/wrap.ts';
import { work } from './work.js';

// A first invocation that takes no step needs nothing from the service, and must not try to reach it.
const offline = () => Promise.reject(new Error('The durable execution service was called'));
const config = { durableExecutionClient: { checkpoint: offline, getExecutionState: offline } };

export const unwrapped = withDurableExecution(async () => work(), config);
export const handler = withDurableExecution(wrap(work), config);
