import type { Server } from 'node:http';
import { createRequire } from 'node:module';

/** Loads dynalite, and makes it measure an item in bytes of UTF-8, as DynamoDB does, and not in characters. */
export function loadDynalite(path: string): (options: object) => Server {
  const requireFromDynalite = createRequire(path);
  // Puts, updates and batches all ask this one function. For an update, only dynalite sees the item before it is stored.
  const db: { itemSize(item: object): number } = requireFromDynalite('./db/index.js');
  const countCharacters = db.itemSize;
  db.itemSize = (item) => countCharacters(withCharacterForEachByte(item));
  return requireFromDynalite(path);
}

function withCharacterForEachByte(item: object): object {
  return JSON.parse(Buffer.from(JSON.stringify(item), 'utf8').toString('latin1'));
}
