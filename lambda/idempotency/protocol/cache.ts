// Finished records that this instance has written or read. A record never changes while it lives, so a
// copy cannot go stale.

export interface Cached {
  fingerprint: string;
  expiresAt: number;
  /** Text, so that what a caller does to one replay cannot reach the next. Absent if it was not kept. */
  json: string | undefined;
}

export interface Cache {
  get(pk: string): Cached | undefined;
  set(pk: string, record: Cached): void;
}

/** The heap that an entry takes beyond its two texts: objects, the fingerprint and a slot in the map. */
const ENTRY_OVERHEAD_BYTES = 420;

export function createCache(limitBytes: number): Cache {
  // A Map keeps insertion order, so its first entry is the least recently used.
  const entries = new Map<string, { record: Cached; bytes: number }>();
  let usedBytes = 0;

  function remove(pk: string): void {
    usedBytes -= entries.get(pk)?.bytes ?? 0;
    entries.delete(pk);
  }

  return {
    get(pk) {
      const entry = entries.get(pk);
      if (!entry) return undefined;
      if (entry.record.expiresAt * 1000 <= Date.now()) {
        remove(pk);
        return undefined;
      }
      entries.delete(pk);
      entries.set(pk, entry);
      return entry.record;
    },
    set(pk, record) {
      if (limitBytes === 0) return;
      remove(pk);
      const bytes = ENTRY_OVERHEAD_BYTES + heapBytesOf(pk) + heapBytesOf(record.json ?? '');
      if (bytes > limitBytes) return;
      entries.set(pk, { record, bytes });
      usedBytes += bytes;
      for (const oldest of entries.keys()) {
        if (usedBytes <= limitBytes) break;
        remove(oldest);
      }
    },
  };
}

/** V8 keeps ASCII text in one byte a character, and other text in two at most. */
function heapBytesOf(text: string): number {
  return Buffer.byteLength(text) === text.length ? text.length : text.length * 2;
}
