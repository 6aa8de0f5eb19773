// The requests and responses that every measure uses.
import { createHash, randomUUID } from 'node:crypto';
import type { DynamoDBClient } from '@aws-sdk/client-dynamodb';

export const TABLE = 'bench';

export interface Reply {
  statusCode: number;
  headers: Record<string, string>;
  body: string;
}
export type Event = ReturnType<typeof eventFor>;
export type Handler = (event: Event, context: typeof CONTEXT) => Promise<Reply>;
/** With no client, a subject makes its default one. */
export type Subject = (
  handler: Handler,
  client: DynamoDBClient | undefined,
  options: { cache: boolean },
) => Handler;

export const CONTEXT = { getRemainingTimeInMillis: (): number => 30_000 };

/** Pass `null` for a request with no key. */
export function eventFor(key: string | null = randomUUID()) {
  const headers: Record<string, string> = { 'content-type': 'application/json', host: 'shop.example' };
  if (key) headers['idempotency-key'] = key;
  return {
    version: '2.0',
    rawPath: '/orders',
    headers,
    requestContext: { requestId: 'r', http: { method: 'POST' }, authorizer: { lambda: { orgId: 'acme' } } },
    body: '{"sku":"A-1001","quantity":2,"note":"leave at the door"}',
  };
}

/** A refusal must not be measured as if it were the work. */
export async function create(handler: Handler, event: Event): Promise<void> {
  const { statusCode } = await handler(event, CONTEXT);
  if (statusCode !== 201) throw new Error(`The handler answered ${statusCode}.`);
}

export function replyWith(body: string): Reply {
  return { statusCode: 201, headers: { 'Content-Type': 'application/json' }, body };
}

/** A list of orders with random ids and amounts, which is `bytes` long as a string in Lambda's response. */
export function ordersJson(bytes: number): string {
  const statuses = ['paid', 'pending', 'shipped', 'refunded'];
  const orders: string[] = [];
  for (let size = 0; ; ) {
    const random = createHash('sha256').update(String(orders.length)).digest();
    const order = JSON.stringify({
      id: `ord_${random.toString('hex', 0, 8)}`,
      customer: `customer-${random.readUInt16LE(8) % 500}@shop.example`,
      status: statuses[random.readUInt8(10) % statuses.length],
      total: { cents: random.readUInt16LE(11), currency: 'EUR' },
      createdAt: new Date(1_790_000_000_000 + random.readUInt32LE(13)).toISOString(),
    });
    size += JSON.stringify(order).length - 1;
    if (size > bytes) return `[${orders.join(',')}]`;
    orders.push(order);
  }
}

export const SMALL: Reply = replyWith(JSON.stringify({ text: 'x'.repeat(489) }));
