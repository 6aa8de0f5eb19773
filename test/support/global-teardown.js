import { ENGINES } from './global-engines.js';

export default async function teardown() {
  await Promise.all(globalThis.databases.map((database) => database.stop()));
  if (ENGINES.includes('dynamodb-local')) return;
  console.warn(
    "\nLeft out: every run on Amazon's DynamoDB Local, which needs Java 17. These tests ran on dynalite alone, " +
      "where transactions are this package's imitation.",
  );
}
