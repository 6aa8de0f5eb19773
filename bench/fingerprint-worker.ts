// One sample for fingerprints.ts, in a process of its own. Arguments: the option as JSON, and an event's file.
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { DynamoDBClient } from '@aws-sdk/client-dynamodb';
import { wrap } from '../lambda/wrap.ts';
import { CONTEXT, type Event, eventFor, SMALL, TABLE } from './workload.ts';

const [option = '', file = '', repeats = ''] = process.argv.slice(2);
let written = '';
const client = new DynamoDBClient({
  endpoint: 'http://127.0.0.1',
  region: 'local',
  credentials: { accessKeyId: 'bench', secretAccessKey: 'bench' },
  requestHandler: {
    async handle({ body }: { body: string | Uint8Array }) {
      written = typeof body === 'string' ? body : new TextDecoder().decode(body);
      return { response: { statusCode: 200, headers: {}, body: Buffer.from('{}') } };
    },
  },
});
const handler = wrap(async (_: Event) => SMALL, {
  client,
  tableName: TABLE,
  fingerprint: JSON.parse(option),
});

async function send(event: Event): Promise<void> {
  event.headers['idempotency-key'] = randomUUID();
  const { statusCode } = await handler(event, CONTEXT);
  if (statusCode !== 201) throw new Error(`The handler answered ${statusCode}.`);
}

await send(eventFor());
// The event itself is counted, as the function must hold it too.
const before = process.memoryUsage.rss();
const event: Event = JSON.parse(readFileSync(file, 'utf8'));
await send(event);
const bytes = process.resourceUsage().maxRSS * 1024 - before;

const startedAt = process.cpuUsage();
for (let n = 0; n < Number(repeats); n++) await send(event);
const { user, system } = process.cpuUsage(startedAt);
const ms = (user + system) / 1000 / Number(repeats);
console.log(JSON.stringify({ ms, bytes, isCanonical: written.includes('"canonical"') }));
