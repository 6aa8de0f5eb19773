// DynamoDB takes a table's ARN wherever it takes its name. dynalite takes only the name.
import type { Input } from './calls.ts';

const BEFORE_NAME = /^arn:[^:]+:dynamodb:[^:]+:\d+:table\//;

/** Puts the table's name in place of each ARN in a request. The region and the account are not checked. */
export function removeArns(input: Input): void {
  const actions = Array.isArray(input.TransactItems) ? input.TransactItems : [];
  for (const part of [input, ...actions.flatMap((action) => Object.values(action ?? {}))] as Input[]) {
    if (typeof part?.TableName === 'string') part.TableName = nameOf(part.TableName);
  }
  if (input.RequestItems) {
    const batches = Object.entries(input.RequestItems);
    input.RequestItems = Object.fromEntries(batches.map(([table, batch]) => [nameOf(table), batch]));
  }
}

function nameOf(table: string): string {
  return table.replace(BEFORE_NAME, '');
}
