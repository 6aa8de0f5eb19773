// Compiled, not run: the type of a result is the type of what comes back from storage.
import type { Context, SQSHandler, SQSRecord } from 'aws-lambda';
import { once, step, wrap } from 'middy-idempotency-key';

type Equal<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

declare const context: Context;
declare function make<T>(): T;
/** `typeOf(value).is<T>(true)` compiles only if the value's type is exactly `Promise<T>`. */
declare function typeOf<TActual>(value: Promise<TActual>): { is<T>(same: Equal<TActual, T>): void };
const options = { name: 'a', key: () => 'k' };

export interface Order {
  readonly id: string & { readonly brand: unique symbol };
  note?: string;
  lines: readonly { sku: string; count: number }[];
  pair: [string, number?];
  tags: Set<string>;
  stock: ReadonlyMap<string, bigint>;
  body: Buffer;
  raw: Uint8Array;
  extra: unknown;
  parent: Order | null;
}
export type Json = string | number | null | Json[] | { [key: string]: Json };
export type Chain = [number, Chain | null];
export type Nested = Date | Nested[];
export interface Tree {
  at: Date;
  children: Tree[];
}
export declare class Money {
  cents: number;
  format(): string;
}
// biome-ignore lint/suspicious/noExplicitAny: the document client gives it.
type Any = any;

// A result that survives keeps its own type.
typeOf(step(context, 'a', () => make<Order>())).is<Order>(true);
typeOf(step(context, 'a', async (_own) => make<Order | undefined>())).is<Order | undefined>(true);
typeOf(step(context, 'a', () => make<Json>())).is<Json>(true);
typeOf(step(context, 'a', () => make<Chain>())).is<Chain>(true);
typeOf(step(context, 'a', () => make<Record<string, Any>>())).is<Record<string, Any>>(true);
typeOf(step(context, 'a', () => make<Any>())).is<Any>(true);
typeOf(step(context, 'a', () => make<unknown>())).is<unknown>(true);
typeOf(step(context, 'a', () => make<object>())).is<object>(true);
typeOf(step(context, 'a', () => make<never>())).is<never>(true);
typeOf(step(context, 'a', async () => {})).is<void>(true);
// biome-ignore lint/suspicious/noConfusingVoidType: Promise.all gives it.
typeOf(step(context, 'a', () => Promise.all(make<Promise<void>[]>()))).is<void[]>(true);
typeOf(step(context, 'a', () => new Map([['sku', 2]]))).is<Map<string, number>>(true);
typeOf(step(context, 'a', () => make<{ name: string; message: string }>())).is<{
  name: string;
  message: string;
}>(true);

// Any other has the type of what comes back.
typeOf(step(context, 'a', () => new Date())).is<string>(true);
typeOf(step(context, 'a', async (own) => ({ at: new Date(), id: own.awsRequestId }))).is<{
  at: string;
  id: string;
}>(true);
typeOf(step(context, 'a', () => make<Money | null>())).is<{ cents: number } | null>(true);
typeOf(step(context, 'a', () => make<{ toJSON(): { at: Date } }>())).is<{ at: string }>(true);
typeOf(step(context, 'a', () => make<{ readonly a?: Date; b: Any; c: unknown }>())).is<{
  readonly a?: string;
  b: Any;
  c: unknown;
}>(true);
typeOf(step(context, 'a', () => make<readonly [Date, 1, ...Date[]]>())).is<readonly [string, 1, ...string[]]>(
  true,
);
typeOf(step(context, 'a', () => make<readonly Date[]>())).is<readonly string[]>(true);
typeOf(step(context, 'a', () => make<(number | undefined)[]>())).is<(number | null)[]>(true);
typeOf(step(context, 'a', () => make<Map<Date, Set<Money>>>())).is<Map<string, Set<{ cents: number }>>>(true);
typeOf(step(context, 'a', () => make<Record<string, Date>>())).is<{ [key: string]: string }>(true);
typeOf(step(context, 'a', () => make<Tree>()).then((tree) => tree.children.map(({ at }) => at))).is<string[]>(
  true,
);
typeOf(once(async (id: string) => ({ id, at: new Date() }), options)('a')).is<{ id: string; at: string }>(
  true,
);
type Texts = string | Texts[];
step(context, 'a', () => make<Nested>()).then((texts): Texts => texts);

export async function mistakes() {
  // @ts-expect-error: a Date comes back as its text.
  (await step(context, 'a', () => ({ at: new Date() }))).at.getTime();
  // @ts-expect-error: the same, when the function takes its context.
  (await step(context, 'a', async (_own) => ({ at: new Date() }))).at.getTime();
  // @ts-expect-error: an instance comes back as its fields.
  (await step(context, 'a', () => new Money())).format();
  // @ts-expect-error: the same from once.
  (await once((_id: string, _own) => new Money(), { name: 'a', key: (id) => id })('a')).format();
  // @ts-expect-error: an Error loses its message.
  (await step(context, 'a', () => ({ error: new Error('no') }))).error.message.length;
  // @ts-expect-error: a RegExp is emptied.
  (await step(context, 'a', () => ({ pattern: /a/ }))).pattern.source;
  // @ts-expect-error: an annotation does not bring the methods back.
  const money: Money = await step(context, 'a', () => new Money());
  // @ts-expect-error: nor do type arguments.
  (await step<Context, Money>(context, 'a', () => money)).format();
}

// Code that is generic over the result.
export function generic<T>(run: () => Promise<T>): Promise<T> {
  return step(context, 'a', run);
}
export async function constrained<T extends { id: string }>(
  run: (own: Context) => T | Promise<T>,
): Promise<T> {
  const result = await step(context, 'a', (own) => run(own));
  return result;
}
export async function inside<T>(value: T): Promise<[{ value: T }, T[], T | undefined, Map<string, T>]> {
  const field = await step(context, 'a', () => ({ value }));
  const list = await step(context, 'b', async (_own) => [value]);
  const maybe = await step(context, 'c', () => make<T | undefined>());
  const map = await step(context, 'd', () => new Map([['a', value]]));
  return [field, list, maybe, map];
}
export async function stamped<T>(value: T): Promise<T> {
  return (await step(context, 'a', () => ({ value, at: new Date() }))).value;
}
export function consumer<TInput, T>(run: (input: TInput) => Promise<T>): (input: TInput) => Promise<T> {
  return once(run, options);
}

// Type arguments and annotations.
typeOf(step<Context, Order>(context, 'a', () => make<Order>())).is<Order>(true);
typeOf(once<SQSRecord, Order>(() => make<Order>(), options)(make<SQSRecord>())).is<Order>(true);
once<SQSRecord, void, Context>((_record, own) => void own.functionName, options);
export const literal: Promise<{ state: 'paid' }> = step(context, 'a', () => ({ state: 'paid' }));
export const tuple: Promise<['paid', number]> = step(context, 'a', async (_own) => ['paid', 1]);
export const literalOnce: (id: string) => Promise<{ state: 'paid' }> = once(
  async (_id) => ({ state: 'paid' }),
  options,
);
export const handler: SQSHandler = once(async (event) => void event.Records, options);
// @ts-expect-error: there is no such option.
once(() => new Date(), { name: 'a', key: () => 'k', ttl: 1 });

// `this` and further arguments.
export interface Shop {
  currency: string;
}
export const method = once(function (this: Shop, id: string, _own: Context, count: number) {
  return { id, count, currency: this.currency };
}, options);
export const keepsThis: Equal<ThisParameterType<typeof method>, Shop> = true;
export const keepsRest: Equal<Parameters<typeof method>, [string, Context, number]> = true;
// @ts-expect-error: the last argument is required.
method.call(make<Shop>(), 'a', context);
// @ts-expect-error: it needs its `this`.
method('a', context, 1);
export const optional = once((_id: string, _own: Context, _count?: number) => new Date(), options);
optional('a');
optional('a', context, 1);
// @ts-expect-error: the last argument is typed.
optional('a', context, '1');
export const wrapped = wrap(async function (this: Shop) {
  return { statusCode: 200, body: this.currency };
});
export const wrapKeepsThis: Equal<ThisParameterType<typeof wrapped>, Shop> = true;

// With `declaration: true`, the compiler must be able to write these types down.
export const exportedOnce = once((_id: string) => ({ at: new Date(), order: make<Order>() }), options);
export const exportedStep = () =>
  step(context, 'a', () => ({ list: [new Money()], by: make<Map<string, Money>>() }));
export const exportedTree = () => step(context, 'a', () => make<Tree>());
export const exportedGeneric = <T>(value: T) => step(context, 'a', () => ({ value, at: new Date() }));
export const exportedNested = () => step(context, 'a', () => make<Nested>());
export const exportedError = () => step(context, 'a', () => ({ error: new Error('no') }));
export const exportedRest = <TRest extends unknown[]>(
  run: (id: string, own: Context, ...rest: TRest) => void,
) => once(run, options);

export async function subclassOfBytes(): Promise<number> {
  const { Payload } = await step(context, 'a', () =>
    make<{ Payload: Uint8Array & { transformToString(): string } }>(),
  );
  // @ts-expect-error: it comes back as a plain Uint8Array.
  Payload.transformToString();
  return Payload.length;
}
