// TransactWriteItems, made of single writes that are undone if one fails. No other call runs meanwhile.
import { hash } from 'node:crypto';
import { type Call, failedCondition, failure, type Input, locate, type Reply } from './calls.ts';

/** A ConditionCheck is a conditional delete that is always undone. */
const ACTIONS = new Map([
  ['Put', 'PutItem'],
  ['Update', 'UpdateItem'],
  ['Delete', 'DeleteItem'],
  ['ConditionCheck', 'DeleteItem'],
]);
const MAX_ACTIONS = 100;
const MAX_BYTES = 4 * 1024 * 1024;
const TOKEN_LIFE_MS = 600_000;
/** Faults of an update that depend on the stored item. DynamoDB gives these as reasons, and refuses others outright. */
const BAD_UPDATE =
  /^(An operand in the update|Item size to update|The document path|The provided expression refers|The update expression attempted)/;
const DONE: Reply = { status: 200, body: {} };

/** The request tokens of transactions that were applied. */
const applied = new Map<string, { digest: string; atMs: number }>();

interface Write {
  kind: string;
  input: Input;
  /** The item's `Key`, and the `Item` that stood there. */
  before: Input;
}

export async function transactWriteItems(call: Call, request: Input): Promise<Reply> {
  const { TransactItems: items, ClientRequestToken: token } = request;
  if (!Array.isArray(items) || items.length < 1 || items.length > MAX_ACTIONS) {
    return invalid(`TransactItems must hold 1 to ${MAX_ACTIONS} actions`);
  }
  const digest = hash('sha256', JSON.stringify(items));
  const earlier = applied.get(token);
  if (earlier && performance.now() - earlier.atMs < TOKEN_LIFE_MS) {
    if (earlier.digest === digest) return DONE;
    return failure('IdempotentParameterMismatchException', 'The token was used for another transaction');
  }
  const writes = await plan(call, items);
  const reply = Array.isArray(writes) ? await apply(call, writes) : writes;
  if (reply === DONE && token) applied.set(token, { digest, atMs: performance.now() });
  return reply;
}

/** Gives the writes, or the reply that turns the whole call away. */
async function plan(call: Call, items: Input[]): Promise<Write[] | Reply> {
  if (sizeOf(items) > MAX_BYTES) return invalid('Transaction request cannot be larger than 4 MB');
  const writes = new Map<string, Write>();
  for (const item of items) {
    const [kind, ...others] = [...ACTIONS.keys()].filter((name) => item?.[name]);
    if (!kind || others.length > 0)
      return invalid('An action is one of Put, Update, Delete and ConditionCheck');
    const input = item[kind];
    if (kind === 'ConditionCheck' && !input.ConditionExpression)
      return invalid('ConditionExpression is missing');
    if (kind === 'Update' && !input.UpdateExpression) return invalid('UpdateExpression is missing');
    const found = await locate(call, input);
    if (found.status !== 200) return found;
    const id = JSON.stringify([input.TableName, found.body.Key]);
    if (writes.has(id)) return invalid('Transaction request cannot include multiple operations on one item');
    writes.set(id, { kind, input, before: found.body });
  }
  return [...writes.values()];
}

/** Every write is tried, to give each its reason. They are on different items, so none sees another's effect. */
async function apply(call: Call, writes: Write[]): Promise<Reply> {
  const reasons: Input[] = [];
  let refusal: Reply | undefined;
  for (const { kind, input, before } of writes) {
    const reply = await call(String(ACTIONS.get(kind)), input);
    if (reply.status === 200) reasons.push({ Code: 'None' });
    else if (failedCondition(reply)) {
      const Item = input.ReturnValuesOnConditionCheckFailure === 'ALL_OLD' ? before.Item : undefined;
      reasons.push({ Code: 'ConditionalCheckFailed', Message: reply.body.message, Item });
    } else if (BAD_UPDATE.test(reply.body.message)) {
      reasons.push({ Code: 'ValidationError', Message: reply.body.message });
    } else refusal ??= reply;
  }
  if (reasons.some(({ Code }) => Code !== 'None')) refusal ??= cancelled(reasons);

  for (const { kind, input, before } of writes) {
    if (!refusal && kind !== 'ConditionCheck') continue;
    const { TableName } = input;
    if (before.Item) await call('PutItem', { TableName, Item: before.Item });
    else await call('DeleteItem', { TableName, Key: before.Key });
  }
  return refusal ?? DONE;
}

/** Roughly: names and values count, and binary ones as the bytes that their base64 stands for. */
function sizeOf(value: unknown, name = ''): number {
  if (typeof value === 'string') return Buffer.byteLength(value, name === 'B' ? 'base64' : 'utf8');
  return Object.entries(value ?? {}).reduce((sum, [key, inner]) => sum + key.length + sizeOf(inner, key), 0);
}

function invalid(message: string): Reply {
  return failure('ValidationException', message);
}

function cancelled(CancellationReasons: Input[]): Reply {
  const codes = CancellationReasons.map(({ Code }) => Code).join(', ');
  const { status, body } = failure(
    'TransactionCanceledException',
    `Transaction cancelled, please refer cancellation reasons for specific reasons [${codes}]`,
  );
  return { status, body: { ...body, CancellationReasons } };
}
