// Turns the result of a `step` or `once` into JSON, and back.
//
// Format 1 is `{"value":…}`, and is plain JSON. A result that holds a Set, a Map, a BigInt or bytes takes
// format 2, `{"tagged":…}`, in which every array starts with the name of its type: `["Set",1,2]`. The user's own
// arrays get the name "Array", so none of them can pass for anything else.
import { types } from 'node:util';
import { MAX_JSON_BYTES } from '../../protocol/record.ts';

type Fields = Record<PropertyKey, unknown>;
type OnLoss = (path: string, type: string) => void;

const MAX_LOSSES = 5;
const TOO_LARGE = 'is over 6 MB';

/** Its message is ours, so it can be logged: any other error's may quote the user's data. */
class Unkeepable extends Error {
  constructor(reason: string) {
    super(`The result ${reason}`);
  }
}

/** Tells `onLoss` of the first few parts that JSON empties or changes. Throws if the result cannot be kept. */
export function encode(value: unknown, onLoss: OnLoss): { json: string; format: 1 | 2 } {
  try {
    const type = typeof value;
    const whole = type === 'function' || type === 'symbol' ? type : streamTypeOf(Object(value));
    if (whole) throw new Unkeepable(`is a ${whole}`);
    const box = needsNoCopy(value) ? { value } : boxedCopyOf(value, onLoss);
    const json = JSON.stringify(box);
    if (Buffer.byteLength(json) > MAX_JSON_BYTES) throw new Unkeepable(TOO_LARGE);
    return { json, format: 'tagged' in box ? 2 : 1 };
  } catch (error) {
    if (error instanceof Unkeepable) throw error;
    throw new Unkeepable('is too deep or too large, or has a getter or toJSON that threw');
  }
}

/** Takes the parsed JSON of either format, and leaves it unchanged. */
export function decode(parsed: unknown): unknown {
  const box: Fields = Object(parsed);
  return 'tagged' in box ? revive(box.tagged) : box.value;
}

/** Whether `JSON.stringify` alone will do. Looking costs much less than copying, and most results are plain. */
function needsNoCopy(value: unknown): boolean {
  try {
    return isPlain(value, { parts: 0 });
  } catch {
    // A cycle overflows the stack. The copy finds it, and names it.
    return false;
  }
}

function isPlain(value: unknown, seen: { parts: number }): boolean {
  if (++seen.parts > MAX_JSON_BYTES) return false;
  if (typeof value === 'string' || typeof value === 'boolean' || value == null) return true;
  if (typeof value !== 'object') return Number.isFinite(value);
  const fields = value as Fields;
  if (fields.toJSON) return fields.toJSON === Date.prototype.toJSON && Number.isFinite(+value);
  if (Array.isArray(value)) {
    for (const item of value) if (item === undefined || !isPlain(item, seen)) return false;
    return true;
  }
  const prototype = Object.getPrototypeOf(value);
  if ((prototype && prototype !== Object.prototype) || fields[Symbol.asyncIterator]) return false;
  for (const key in fields) if (!isPlain(fields[key], seen)) return false;
  return true;
}

/** Only the copy is written, so a getter or `toJSON` cannot swap a part after it has been judged. */
function boxedCopyOf(result: unknown, onLoss: OnLoss): object {
  const parents = new Set<object>();
  const arrays: unknown[][] = [];
  let hasTags = false;
  let losses = 0;
  let leastBytes = 0;

  function lose(path: string, type: string): void {
    if (losses++ < MAX_LOSSES) onLoss(path, type);
  }

  function tag(type: string, parts: unknown[]): unknown[] {
    hasTags = true;
    return [type, ...parts];
  }

  function copy(given: unknown, key: string, path: string): unknown {
    if (++leastBytes > MAX_JSON_BYTES) throw new Unkeepable(TOO_LARGE);
    let value = given;
    if (Object(value) === value && !isBytes(value)) {
      const { toJSON } = value as Fields;
      if (typeof toJSON === 'function') value = toJSON.call(value, key);
      if (value === null && types.isDate(given)) lose(path, 'Invalid Date');
      if (types.isBoxedPrimitive(value) && !types.isSymbolObject(value)) value = (value as object).valueOf();
    }
    if (typeof value === 'bigint') return tag('BigInt', [String(value)]);
    if (typeof value === 'function' || typeof value === 'symbol') return lose(path, typeof value);
    if (typeof value === 'number' && !Number.isFinite(value)) lose(path, String(value));
    if (typeof value !== 'object' || value === null || isRawJson?.(value)) return value;
    if (isBytes(value)) {
      leastBytes += value.byteLength;
      if (leastBytes > MAX_JSON_BYTES) throw new Unkeepable(TOO_LARGE);
      return tag(bytesTypeOf(value), [base64Of(value)]);
    }
    if (parents.has(value)) throw new Unkeepable('has a cycle');
    parents.add(value);
    const copied = copyContents(value, path);
    parents.delete(value);
    return copied;
  }

  function copyContents(value: object, path: string): unknown {
    const members = (items: Iterable<unknown>, method: string): unknown[] =>
      Array.from(items, (item, i) => copy(item, `${i}`, `${path}.${method}()[${i}]`) ?? nothing(item));
    if (types.isSet(value)) return tag('Set', members(value, 'values'));
    if (types.isMap(value)) {
      const [keys, values] = [members(value.keys(), 'keys'), members(value.values(), 'values')];
      return tag(
        'Map',
        keys.flatMap((key, i) => [key, values[i]]),
      );
    }
    if (Array.isArray(value)) {
      const items: unknown[] = [];
      for (let i = 0, { length } = value; i < length; i++) {
        const item = value[i];
        if (item === undefined) lose(`${path}[${i}]`, 'undefined');
        items.push(copy(item, `${i}`, `${path}[${i}]`));
      }
      arrays.push(items);
      return items;
    }
    const streamType = streamTypeOf(value);
    const lostType = streamType ?? lostTypeOf(value);
    if (lostType) lose(path, lostType);
    const fields: [string, unknown][] = Object.entries(streamType ? insidesOf(value, streamType) : value);
    for (const field of fields) field[1] = copy(field[1], field[0], path + accessorOf(field[0]));
    return Object.fromEntries(fields);
  }

  const nothing = (item: unknown): unknown => (item === undefined ? tag('undefined', []) : null);

  const value = copy(result, 'value', 'result');
  if (!hasTags) return { value };
  for (const items of arrays) items.unshift('Array');
  return { tagged: value };
}

function revive(node: unknown): unknown {
  if (typeof node !== 'object' || node === null) return node;
  if (!Array.isArray(node)) {
    // The spread makes `__proto__` an own property, so that assigning to it sets no prototype.
    const fields: Fields = { ...node };
    for (const key of Object.keys(fields)) fields[key] = revive(fields[key]);
    return fields;
  }
  const [type, text] = node;
  const parts = node.slice(1).map(revive);
  if (type === 'Array') return parts;
  if (type === 'Set') return new Set(parts);
  if (type === 'Map')
    return new Map(parts.flatMap((key, i) => (i % 2 ? [] : [[key, parts[i + 1]] as const])));
  if (type === 'undefined') return undefined;
  if (type === 'BigInt') return BigInt(text);
  if (!/^((Array)?Buffer|DataView|\w+\d(Clamped)?Array)$/.test(type)) {
    throw new Error('The stored result holds a type that this release does not know');
  }
  // Copied, because a small Buffer shares its memory with others.
  const { buffer } = new Uint8Array(Buffer.from(text, 'base64'));
  if (type === 'ArrayBuffer') return buffer;
  return type === 'Buffer' ? Buffer.from(buffer) : new (Reflect.get(globalThis, type))(buffer);
}

const isRawJson = (JSON as { isRawJSON?: (value: unknown) => boolean }).isRawJSON;
const builtInTypeOf = (value: object): string => Object.prototype.toString.call(value).slice(8, -1);
const accessorOf = (key: string): string =>
  /^[a-z_$][\w$]{0,63}$/i.test(key) ? `.${key}` : `[${JSON.stringify(key.slice(0, 64))}]`;

function isBytes(value: unknown): value is ArrayBuffer | ArrayBufferView {
  return ArrayBuffer.isView(value) || types.isArrayBuffer(value);
}

function bytesTypeOf(value: object): string {
  if (Buffer.isBuffer(value)) return 'Buffer';
  if (types.isArrayBuffer(value)) return 'ArrayBuffer';
  // The built-in getter names any typed array, whatever a subclass calls itself.
  return Reflect.get(Uint8Array.prototype, Symbol.toStringTag, value) ?? 'DataView';
}

function base64Of(value: ArrayBuffer | ArrayBufferView): string {
  const { buffer, byteOffset, byteLength } = ArrayBuffer.isView(value) ? value : new DataView(value);
  return Buffer.from(buffer, byteOffset, byteLength).toString('base64');
}

/** Names a value whose content has yet to be read: a stream, a Response or a Blob. */
function streamTypeOf(value: object): string | undefined {
  const { pipe, arrayBuffer } = value as Fields;
  if (typeof arrayBuffer === 'function') return builtInTypeOf(value).replace(/^Object$/, 'Response');
  return Symbol.asyncIterator in value || typeof pipe === 'function' ? 'stream' : undefined;
}

/** A stream's fields as plain JSON. Its buffers and listeners deserve neither tags nor warnings of their own. */
function insidesOf(stream: object, type: string): object {
  try {
    return JSON.parse(JSON.stringify({ ...stream }));
  } catch {
    throw new Unkeepable(`holds a ${type}`);
  }
}

/** Names an object that is more than its fields. */
function lostTypeOf(value: object): string | undefined {
  // The document client would write its fields back as a map, and not as a number.
  if (typeof (value as Fields).toAttributeValue === 'function') return 'NumberValue';
  const type = builtInTypeOf(value);
  return type === 'Error' || (type !== 'Object' && Object.keys(value).length === 0) ? type : undefined;
}
