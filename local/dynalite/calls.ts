// DynamoDB's JSON protocol, as far as the server in front of dynalite speaks it.
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { json } from 'node:stream/consumers';

// biome-ignore lint/suspicious/noExplicitAny: JSON on its way to or from dynalite, which checks it.
export type Input = Record<string, any>;

export interface Reply {
  status: number;
  body: Input;
}

export type Call = (action: string, input: Input) => Promise<Reply>;

export function connect(port: number): Call {
  const agent = new Agent({ keepAlive: true });
  return async (action, input) => {
    const headers = {
      'Content-Type': 'application/x-amz-json-1.0',
      'X-Amz-Target': `DynamoDB_20120810.${action}`,
      // dynalite wants these to be there, and does not check them.
      'X-Amz-Date': '20000101T000000Z',
      Authorization: 'AWS4-HMAC-SHA256 Credential=local, SignedHeaders=host, Signature=none',
    };
    const sent = request({ host: '127.0.0.1', port, method: 'POST', headers, agent });
    const [response] = await once(sent.end(JSON.stringify(input)), 'response');
    return { status: response.statusCode, body: (await json(response)) as Input };
  };
}

export function failure(type: string, message: string, status = 400): Reply {
  return { status, body: { __type: `com.amazonaws.dynamodb.v20120810#${type}`, message } };
}

export function failedCondition({ body }: Reply): boolean {
  return /#ConditionalCheckFailedException$/.test(body.__type);
}

/** Reads the item that a write is aimed at. The reply's body has its `Key`, and its `Item` if there is one. */
export async function locate(call: Call, { TableName, Item, Key }: Input): Promise<Reply> {
  const described = await call('DescribeTable', { TableName });
  if (described.status !== 200) return described;
  const names: string[] = described.body.Table.KeySchema.map((key: Input) => key.AttributeName);
  const key = Object.fromEntries(names.map((name) => [name, (Key ?? Item)?.[name]]));
  const { status, body } = await call('GetItem', { TableName, Key: key, ConsistentRead: true });
  return { status, body: status === 200 ? { Key: key, Item: body.Item } : body };
}
