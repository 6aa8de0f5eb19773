// The floor for `list`, in a process of its own. Its argument is a Scan's input as JSON, and it keeps nothing.
import { DynamoDBClient, paginateScan } from '@aws-sdk/client-dynamodb';

let count = 0;
for await (const page of paginateScan({ client: new DynamoDBClient({}) }, JSON.parse(process.argv[2] ?? '')))
  count += page.ScannedCount ?? 0;
console.log(count);
