// A table that the user already has. The rest of the store writes `pk` and `expiresAt`; they are renamed here.
import { ATTRIBUTES, type Item } from './item.ts';

/** The names of a table's keys, both strings, and of its TTL attribute. */
export interface TableSchema {
  partitionKey: string;
  sortKey?: string | undefined;
  ttlAttribute: string;
}

/** It keeps every org and key away from the user's own items, and lets IAM do the same. */
export const PK_PREFIX = 'idempotency#';
const SORT_KEY = { S: 'idempotency' };
const MAX_KEY_BYTES = 2048;
const USUAL_NAMES: Record<string, string> = { partitionKey: 'pk', ttlAttribute: 'expiresAt' };

/** `source` says in an error where the value came from. */
export function checkSchema(value: unknown, source = 'the "tableSchema" option'): TableSchema {
  const fail = (fault: string): never => {
    throw new TypeError(`middy-idempotency-key: ${source} ${fault}.`);
  };
  const { partitionKey, sortKey, ttlAttribute, ...others } = Object(value);
  const names = Object.entries({ partitionKey, ...(sortKey !== undefined && { sortKey }), ttlAttribute });
  if (Object.keys(others).length > 0 || !names.every(([, name]) => typeof name === 'string' && name !== ''))
    fail('takes the attribute names partitionKey, ttlAttribute and, if the table has one, sortKey');
  for (const [field, name] of names) {
    if (ATTRIBUTES.includes(name) && name !== USUAL_NAMES[field])
      fail(`cannot have "${name}" as its ${field}, because this package stores an attribute of that name`);
    if (names.some(([other, same]) => other !== field && same === name)) fail(`has "${name}" twice`);
  }
  return { partitionKey, sortKey, ttlAttribute };
}

/** Gives `undefined` for no text, as from a variable that is not set. */
export function parseSchema(json: string | undefined, source: string): TableSchema | undefined {
  if (!json) return undefined;
  let value: unknown;
  try {
    value = JSON.parse(json.trim());
  } catch {
    throw new TypeError(
      `middy-idempotency-key: ${source} must be JSON, such as {"partitionKey":"PK","ttlAttribute":"ttl"}.`,
    );
  }
  return checkSchema(value, source);
}

export function maxPkBytes(schema: TableSchema | undefined): number {
  return MAX_KEY_BYTES - (schema ? PK_PREFIX.length : 0);
}

export function keyOf(schema: TableSchema | undefined, pk: string): Item {
  if (!schema) return { pk: { S: pk } };
  return {
    [schema.partitionKey]: { S: PK_PREFIX + pk },
    ...(schema.sortKey && { [schema.sortKey]: SORT_KEY }),
  };
}

export function toSchema(schema: TableSchema | undefined, item: Item): Item {
  if (!schema) return item;
  const { pk, expiresAt, ...rest } = item;
  return { ...rest, ...keyOf(schema, pk?.S ?? ''), ...(expiresAt && { [schema.ttlAttribute]: expiresAt }) };
}

export function fromSchema(schema: TableSchema | undefined, item: Item): Item {
  if (!schema) return item;
  const {
    [schema.partitionKey]: key,
    [schema.sortKey ?? '']: _,
    [schema.ttlAttribute]: expiresAt,
    ...rest
  } = item;
  return { ...rest, pk: { S: key?.S?.slice(PK_PREFIX.length) ?? '' }, ...(expiresAt && { expiresAt }) };
}

/** Placeholders let the user's names be anything, reserved words too. DynamoDB rejects one that is not used. */
export function expressionIn(
  schema: TableSchema | undefined,
  expression: string,
): { ConditionExpression: string; ExpressionAttributeNames?: Record<string, string> } {
  if (!schema) return { ConditionExpression: expression };
  const names: Record<string, string> = {};
  const ConditionExpression = expression.replace(/\b(pk|expiresAt)\b/g, (name) => {
    names[`#${name}`] = name === 'pk' ? schema.partitionKey : schema.ttlAttribute;
    return `#${name}`;
  });
  return { ConditionExpression, ...(Object.keys(names).length > 0 && { ExpressionAttributeNames: names }) };
}

/** For an error about a table whose keys are not the ones that were sent. */
export function describeKeys(schema: TableSchema | undefined): string {
  const sortKey = schema?.sortKey ? `the sort key "${schema.sortKey}"` : 'no sort key';
  return `The call had the string partition key "${schema?.partitionKey ?? 'pk'}" and ${sortKey}. If the table has other keys, name them in tableSchema`;
}
