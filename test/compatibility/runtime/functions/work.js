import { randomUUID } from 'node:crypto';
import { writeSync } from 'node:fs';

/** The operation: it shows in the output, and no two runs give the same response. */
export function work() {
  writeSync(1, 'handler ran\n');
  return { statusCode: 201, body: randomUUID() };
}
