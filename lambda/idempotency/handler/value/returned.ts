// The types of what `codec.ts` gives back.

/** What a caller gets for a result of type `T`. A result that survives storage keeps its own type. */
export type Kept<T> = [Returned<T>] extends [T] ? T : Returned<T>;

/**
 * The `this` of the first overload of `step` and `once`, which gives `Kept<T>`. It lets a call through only if
 * storage is known to change `T`. Any other call, a generic one too, takes the second overload and keeps `T`.
 * `unknown` must pass, because it stands for `T` until the compiler has looked inside the function. The
 * pairs are needed: with a bare `unknown extends T`, the compiler would infer `T` from the caller's `this`.
 */
export type IfChanged<T> = [unknown, 0] extends [T, 0]
  ? unknown
  : Settled<[Returned<T>] extends [T] ? never : unknown>;

/** `T` itself, but nothing can be assigned to it while it still depends on a type parameter. */
type Settled<T> = T extends infer TSettled ? TSettled : never;

// biome-ignore lint/suspicious/noConfusingVoidType: a function that returns nothing keeps that type.
type Scalar = string | number | boolean | bigint | null | undefined | void;
type Json = Scalar | readonly JsonItem[] | { readonly [key: string]: Json };
type JsonItem =
  string | number | boolean | bigint | null | readonly JsonItem[] | { readonly [key: string]: Json };
// biome-ignore lint/complexity/noBannedTypes: JSON drops anything that can be called, a class too.
type Dropped = Function | symbol;
type Stream = { pipe: Dropped } | { arrayBuffer: Dropped } | AsyncIterable<unknown>;
type Emptied = Stream | RegExp | Promise<unknown>;

/** A result that cannot be kept at all goes to the first caller as it is, and later callers are refused. */
type Returned<T> = T extends Stream | Dropped ? T : Stored<T>;

/** A subclass of Uint8Array, such as the SDK's `Payload`, comes back without the methods that it adds. A Buffer keeps its own. */
type Plain<T> = T extends Uint8Array
  ? keyof T extends keyof Uint8Array
    ? T
    : 'readUInt8' extends keyof T
      ? T
      : Uint8Array
  : T;

type Stored<T> = unknown extends T
  ? T
  : T extends Json | ArrayBufferView | ArrayBuffer
    ? Plain<T>
    : T extends { toJSON(key: string): infer TJson }
      ? Contents<TJson>
      : Contents<T>;

// The object types are written in place, because a user's declaration file could not name an alias of ours.
type Contents<T> = unknown extends T
  ? T
  : T extends Json | ArrayBufferView | ArrayBuffer
    ? Plain<T>
    : T extends Dropped
      ? undefined
      : T extends readonly unknown[]
        ? List<T>
        : T extends ReadonlyMap<infer TKey, infer TValue>
          ? T extends Map<unknown, unknown>
            ? Map<Stored<TKey>, Stored<TValue>>
            : ReadonlyMap<Stored<TKey>, Stored<TValue>>
          : T extends ReadonlySet<infer TMember>
            ? T extends Set<unknown>
              ? Set<Stored<TMember>>
              : ReadonlySet<Stored<TMember>>
            : T extends Emptied
              ? object
              : keyof Error extends keyof T
                ? T extends Error
                  ? { [K in keyof T as FieldName<K, T[K]>]?: Stored<T[K]> }
                  : { [K in keyof T as FieldName<K, T[K]>]: Stored<T[K]> }
                : { [K in keyof T as FieldName<K, T[K]>]: Stored<T[K]> };

type FieldName<TKey, TValue> = TKey extends symbol ? never : TValue extends Dropped ? never : TKey;

/** Only a tuple is mapped: the compiler maps at once, and would never finish a recursive array. */
type List<T extends readonly unknown[]> = T[number][] extends T
  ? T extends unknown[]
    ? Item<T[number]>[]
    : readonly Item<T[number]>[]
  : { [K in keyof T]: Item<Required<T>[K]> };

type Item<T> = unknown extends T ? T : T extends Dropped | undefined ? null : Stored<T>;
