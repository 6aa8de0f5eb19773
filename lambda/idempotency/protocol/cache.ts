// Finished records that this instance has written or read.
import type { Fingerprints } from '../store/entry.ts';

export interface Cached extends Fingerprints {
  expiresAt: number;
  /** Text, so that what a caller does to one replay cannot reach the next. Absent if it was not kept. */
  json: string | undefined;
}

export interface Cache {
  get(pk: string): Cached | undefined;
  set(pk: string, record: Cached): void;
}

/** The heap that an entry takes beyond its two texts: objects, the fingerprints and a slot in the map. */
const ENTRY_OVERHEAD_BYTES = 520;
/** A record never changes, but an operator may delete it, and that must reach warm instances. */
const TRUST_MS = 60_000;

export function createCache(limitBytes: number): Cache {
  // A Map keeps insertion order, so its first entry is the least recently used.
  const entries = new Map<string, { record: Cached; bytes: number; staleAtMs: number }>();
  let usedBytes = 0;

  function remove(pk: string): void {
    usedBytes -= entries.get(pk)?.bytes ?? 0;
    entries.delete(pk);
  }

  return {
    get(pk) {
      const entry = entries.get(pk);
      if (!entry) return undefined;
      if (entry.staleAtMs <= Date.now()) {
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
      entries.set(pk, { record, bytes, staleAtMs: Math.min(record.expiresAt * 1000, Date.now() + TRUST_MS) });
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
