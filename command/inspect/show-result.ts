// What a finished record holds, in a form that JSON can show.
import { decode } from '../../lambda/idempotency/handler/value/codec.ts';
import type { FinishedRecord } from '../../lambda/idempotency/store/entry.ts';
import type { SdkError } from '../../lambda/idempotency/store/faults.ts';
import { isRequestPk } from '../../lambda/idempotency/store/keys.ts';
import { unpack } from '../../lambda/idempotency/store/packing.ts';
import type { Table } from '../../lambda/idempotency/store/store.ts';
import { CALL_MS } from '../table.ts';

export interface Stored {
  /** The command has no encryption key, so it can say no more about a record that is `encrypted`. */
  stored?: 'whole' | 'encrypted' | 'not kept' | 'damaged' | undefined;
  /** The step or once function threw, and its failure is kept. */
  failed?: true | undefined;
  statusCode?: number | undefined;
  /** Of the JSON, before it was compressed. */
  bytes?: number;
  /** For a step or a once function, its value. */
  response?: unknown;
  /** In place of `response`: the name, message and code of a kept failure. */
  failure?: unknown;
}

export async function storedOf(table: Table, record: FinishedRecord): Promise<Stored> {
  if (record.response.encoding === 'encrypted') return { stored: 'encrypted' };
  try {
    const json = await unpack(table, record, () => CALL_MS);
    if (json === undefined) return { stored: 'not kept' };
    const parsed = JSON.parse(json);
    const whole = { stored: 'whole', bytes: Buffer.byteLength(json) } as const;
    if (isRequestPk(record.pk))
      return { ...whole, statusCode: Number(parsed?.statusCode) || undefined, response: parsed };
    if (parsed.failure) return { ...whole, failed: true, failure: parsed.failure };
    return { ...whole, response: asJson(decode(parsed)) };
  } catch (error) {
    // A failed read says nothing about the record, and an operator may forget one that is called damaged.
    if ((error as SdkError).$metadata || (error as SdkError).name === 'TimeoutError') throw error;
    return { stored: 'damaged' };
  }
}

/** Each type that JSON lacks becomes an object with one field, which names it. */
function asJson(value: unknown): unknown {
  if (typeof value === 'bigint') return { $BigInt: String(value) };
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map(asJson);
  if (value instanceof Set) return { $Set: asJson([...value]) };
  if (value instanceof Map) return { $Map: asJson([...value]) };
  if (value instanceof ArrayBuffer) return asJson(new Uint8Array(value));
  if (ArrayBuffer.isView(value))
    return { $base64: Buffer.from(value.buffer, value.byteOffset, value.byteLength).toString('base64') };
  return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, asJson(field)]));
}
