// The dynalite engine's process: dynalite, behind a server that adds what it lacks. It prints its port.
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { listen } from '../listen.ts';
import { type Call, connect, failedCondition, failure, type Input, locate, type Reply } from './calls.ts';
import { loadDynalite } from './load.ts';
import { removeArns } from './table-names.ts';
import { transactWriteItems } from './transaction.ts';

async function main(dynalitePath: string, port: number): Promise<void> {
  process.stdin.on('close', () => process.exit()).resume();
  const dynalite = loadDynalite(dynalitePath);
  const inner = dynalite({ createTableMs: 0, updateTableMs: 0, deleteTableMs: 0 });
  // Neither server closes an idle connection, so no call can meet one that is just closing.
  inner.keepAliveTimeout = 0;

  let turn: Promise<unknown> = Promise.resolve();
  const front = createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const body = await text(request).catch(() => undefined);
    if (body === undefined) return;
    const action = String(request.headers['x-amz-target']).split('.')[1] ?? '';
    // One call at a time, reads included. That is all the isolation that a transaction needs.
    const mine = turn
      .then(() => answer(call, action, body))
      .catch((error) => failure('InternalServerError', String(error), 500));
    turn = mine;
    const reply = await mine;
    response.writeHead(reply.status, { 'Content-Type': 'application/x-amz-json-1.0' });
    response.end(JSON.stringify(reply.body));
  });
  const call = connect(await listen(inner, 0));
  process.stdout.write(String(await listen(front, port)));
}

async function answer(call: Call, action: string, body: string): Promise<Reply> {
  let input: Input;
  try {
    input = Object(JSON.parse(body));
  } catch {
    return failure('SerializationException', 'The body is not JSON.');
  }
  removeArns(input);
  if (action === 'TransactWriteItems') return transactWriteItems(call, input);
  const reply = await call(action, input);
  // dynalite finishes these on a timer, which this one outlasts. As in DynamoDB Local, the table is then ready.
  if (/^(Create|Update|Delete)Table$/.test(action)) await sleep(5);
  if (failedCondition(reply) && input.ReturnValuesOnConditionCheckFailure === 'ALL_OLD') {
    reply.body.Item = (await locate(call, input)).body.Item;
  }
  return reply;
}

main(String(process.argv[2]), Number(process.argv[3])).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
