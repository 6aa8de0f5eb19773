// The size of an item, as DynamoDB bills it.
import type { Readable } from './entry.ts';
import { itemOf } from './item.ts';
import { type TableSchema, toSchema } from './schema.ts';

export const WRITE_UNIT_BYTES = 1024;

/** How much can be added to an unfinished item before it takes another write unit. */
export function spareBytesOf(schema: TableSchema | undefined, entry: Readable): number {
  let bytes = 0;
  for (const [name, { S, B, N = '' }] of Object.entries(toSchema(schema, itemOf(entry)))) {
    // A number takes a byte for every two digits, and one more.
    const value = S ?? B;
    bytes +=
      Buffer.byteLength(name) +
      (value === undefined ? Math.ceil(N.length / 2) + 1 : Buffer.byteLength(value));
  }
  return Math.ceil(bytes / WRITE_UNIT_BYTES) * WRITE_UNIT_BYTES - bytes;
}
