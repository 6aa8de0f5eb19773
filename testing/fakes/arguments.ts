// The arguments of a call to a fake, as a service would receive them and compare them with an earlier call's.
import { createHash } from 'node:crypto';
import { inspect, isDeepStrictEqual, types } from 'node:util';

/** JSON, and BigInts. */
export type Snapshot = undefined | null | boolean | number | bigint | string | Snapshot[] | Fields;
type Fields = { [name: string]: Snapshot };

/** Collections of pairs, whose order is no more part of their meaning than an object's is. */
const KEYED = new Set(['Map', 'Headers', 'URLSearchParams', 'FormData']);
const LONGEST_SHOWN = 60;

/** A copy that later changes to the arguments do not reach. */
export function snapshotOf(args: unknown[]): Snapshot[] {
  return args.map((arg) => copy(arg, []));
}

/** Says where two calls differ, such as `argument 1.id was 'a' and then 'b'`. */
export function differenceOf(first: Snapshot[], second: Snapshot[]): string | undefined {
  for (let index = 0; index < Math.max(first.length, second.length); index++) {
    if (isDeepStrictEqual(first[index], second[index])) continue;
    const [path, was, is] = narrow([], first[index], second[index]);
    const place = path.length > 0 ? `${JSON.stringify(path.join('.'))} in ` : '';
    return `${place}argument ${index + 1} was ${show(was)} and then ${show(is)}`;
  }
  return undefined;
}

function copy(given: unknown, ancestors: object[]): Snapshot {
  if (typeof given === 'number') return Number.isFinite(given) ? given + 0 : null;
  if (typeof given === 'function' || typeof given === 'symbol') return undefined;
  if (typeof given !== 'object' || given === null) return given as Snapshot;
  if (ancestors.includes(given)) return '[Circular]';
  // Jest gives each test its own globals, so `instanceof` cannot be relied on.
  const tag = Object.prototype.toString.call(given).slice('[object '.length, -1);
  if (tag === 'AbortSignal') return undefined;
  if (types.isArrayBufferView(given)) return digestOf(given);
  if (types.isAnyArrayBuffer(given)) return digestOf(new Uint8Array(given));
  const inner = (value: unknown): Snapshot => copy(value, [...ancestors, given]);
  if (types.isBoxedPrimitive(given)) return inner(given.valueOf());

  const value = 'toJSON' in given && typeof given.toJSON === 'function' ? given.toJSON() : given;
  if (value !== given) return inner(value);
  if (!(Symbol.iterator in given)) {
    const fields = Object.entries(given).map(([name, field]) => [name, inner(field)]);
    return Object.fromEntries(fields.filter(([, field]) => field !== undefined));
  }
  const items = itemsOf(given as Iterable<unknown>).map((item) => inner(item) ?? null);
  if (KEYED.has(tag)) return sortedBy(items, (pair) => (pair as Snapshot[])[0]);
  return tag === 'Set' ? sortedBy(items, (member) => member) : items;
}

/** An iterator can be read only once, so it is refilled for the fake's own function. */
function itemsOf(iterable: Iterable<unknown>): unknown[] {
  const items = [...iterable];
  if ((iterable[Symbol.iterator]() as unknown) === iterable) {
    const again = items.values();
    Object.defineProperty(iterable, 'next', { value: () => again.next(), configurable: true });
  }
  return items;
}

function sortedBy(items: Snapshot[], keyOf: (item: Snapshot) => Snapshot): Snapshot[] {
  const whole = { depth: null, sorted: true, maxArrayLength: null, maxStringLength: null };
  return items
    .map((item) => ({ item, key: inspect(keyOf(item), whole) }))
    .sort((a, b) => Number(a.key > b.key) - Number(a.key < b.key))
    .map(({ item }) => item);
}

function digestOf(bytes: NodeJS.ArrayBufferView): string {
  return `${bytes.byteLength} bytes, ${createHash('sha256').update(bytes).digest('base64url')}`;
}

/** Goes down to the first field in which two different values differ. */
function narrow(path: string[], was: Snapshot, is: Snapshot): [string[], Snapshot, Snapshot] {
  if (Object(was) !== was || Object(is) !== is) return [path, was, is];
  const [one, two] = [was, is] as [Fields, Fields];
  const name = Object.keys({ ...one, ...two }).find((each) => !isDeepStrictEqual(one[each], two[each]));
  return name === undefined ? [path, was, is] : narrow([...path, name], one[name], two[name]);
}

function show(value: Snapshot): string {
  return inspect(value, { depth: 0, breakLength: Infinity, maxStringLength: LONGEST_SHOWN });
}
