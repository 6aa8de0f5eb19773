import type { LambdaContext } from '../handler/context.ts';

export type QueryPair = [name: string, value: string];

/** A request as the core sees it. Each way in makes one from its gateway's event or its framework's object. */
export interface HttpRequest {
  /** In upper case. */
  readonly method: string;
  /** As it was sent, without the query. */
  readonly path: string;
  readonly requestId: string | undefined;
  /** Where the deadline comes from. */
  readonly context: LambdaContext;
  /** What the user's functions for `org`, `key` and `fingerprint` get. */
  readonly args: readonly [source: unknown, context?: object];
  /** An ALB in multi-value mode reads only `multiValueHeaders` from a response. */
  readonly multiValue: boolean;
  readonly viaAlb: boolean;
  /** `name` is in lower case. Repeats are joined by commas. */
  header(name: string): string | undefined;
  /** In the order sent, and spelled as `respell` gives them. */
  query(): QueryPair[];
  /** The bytes that were sent. If they are not needed and not at hand, it gives an empty body. */
  body(isNeeded: boolean): string | Buffer | Promise<string | Buffer>;
}
