// The simulated store. test/store/store.test.ts runs the same tests on it and on DynamoDB Local.
import { holds } from './expression.ts';

const attributeOf = (value) =>
  ArrayBuffer.isView(value) ? { B: value } : { [typeof value === 'number' ? 'N' : 'S']: String(value) };
const itemOf = (plain) =>
  Object.fromEntries(Object.entries(plain).map(([name, value]) => [name, attributeOf(value)]));

export function sdkError(name, httpStatusCode, more = {}) {
  return Object.assign(new Error(name), { name, $metadata: { httpStatusCode, attempts: 1 }, ...more });
}

/** `onChange({ table, pk, before, after, sender })` is told of every write that is applied. */
export function memoryDynamoDB(onChange = () => {}) {
  const tables = new Map();
  const appliedTokens = new Set();
  const itemsOf = (table) => tables.get(table) ?? tables.set(table, new Map()).get(table);
  const stored = ({ TableName, Item, Key }) => itemsOf(TableName).get((Item ?? Key).pk.S);
  const allowed = (input) => holds(input, stored(input));

  function change(input, sender) {
    const before = stored(input);
    if (!allowed(input)) {
      const Item = input.ReturnValuesOnConditionCheckFailure === 'ALL_OLD' ? before : undefined;
      throw sdkError('ConditionalCheckFailedException', 400, { Item });
    }
    const pk = (input.Item ?? input.Key).pk.S;
    if (input.Item) itemsOf(input.TableName).set(pk, input.Item);
    else itemsOf(input.TableName).delete(pk);
    onChange({ table: input.TableName, pk, before, after: input.Item, sender });
    return {};
  }

  function transact({ TransactItems, ClientRequestToken }, sender) {
    if (appliedTokens.has(ClientRequestToken)) return {};
    const puts = TransactItems.map(({ Put }) => ({
      ...Put,
      Item: itemOf(Put.Item),
      ExpressionAttributeValues: itemOf(Put.ExpressionAttributeValues ?? {}),
    }));
    const CancellationReasons = puts.map((put) => ({
      Code: allowed(put) ? 'None' : 'ConditionalCheckFailed',
    }));
    if (CancellationReasons.some(({ Code }) => Code !== 'None')) {
      throw sdkError('TransactionCanceledException', 400, { CancellationReasons });
    }
    for (const put of puts) change(put, sender);
    if (ClientRequestToken) appliedTokens.add(ClientRequestToken);
    return {};
  }

  const actions = {
    GetItemCommand: (input) => ({ Item: stored(input) }),
    PutItemCommand: change,
    DeleteItemCommand: change,
    TransactWriteCommand: transact,
  };
  return {
    itemsOf,
    apply: (command, sender) => actions[command.constructor.name](command.input, sender),
    /** DynamoDB remembers a token for ten minutes only. */
    forgetTokens: () => appliedTokens.clear(),
  };
}
