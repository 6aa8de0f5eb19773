// Fits a response's JSON into the table: as it is, compressed, or compressed and split into pieces.
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib';
import type { FinishedRecord, StoredResponse } from './entry.ts';
import { pieceItemOf, stepsJsonOf } from './item.ts';
import { piecePkOf } from './keys.ts';
import { LAST_ATTEMPT } from './last-attempt.ts';
import { TOO_SHORT_MS } from './retry.ts';
import { WRITE_UNIT_BYTES } from './size.ts';
import { getItem, putItem, type Table } from './store.ts';

/** A record's size without the values of `pk` and the response, rounded up. */
const RECORD_OVERHEAD_BYTES = 140;
const CANONICAL_BYTES = 52;
const GRACE_BYTES = 15;
/** An item holds 409,600 bytes. This leaves room for the longest `pk`, the list of steps and the other attributes. */
const PIECE_BYTES = 400_000;
/** Enough to hide the latency, and few enough to bound the memory that the SDK's copies take. */
const PIECES_AT_ONCE = 4;
/** Brotli, as zstd needs Node 22.15. Its default quality takes a hundred times as long as this. */
const BROTLI_QUALITY = 2;

type RecordHead = Omit<FinishedRecord, 'response'>;

/**
 * Pieces are written here, before their record and under its unique id. So a reader that has a record has
 * all of its pieces, and no other writer can touch them. Pieces that never get a record just expire.
 */
export async function pack(
  table: Table,
  head: RecordHead,
  json: string,
  leftMs: () => number,
): Promise<StoredResponse> {
  const overheadBytes = overheadBytesOf(table, head);
  const unitsFor = (bytes: number): number => Math.ceil((overheadBytes + bytes) / WRITE_UNIT_BYTES);
  const jsonBytes = Buffer.byteLength(json);
  if (unitsFor(jsonBytes) === 1) return { encoding: 'json', value: json };

  const compressed = brotliCompressSync(json, {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
      [constants.BROTLI_PARAM_SIZE_HINT]: jsonBytes,
    },
  });
  if (compressed.length <= PIECE_BYTES) {
    const saves = unitsFor(compressed.length) < unitsFor(jsonBytes);
    return saves ? { encoding: 'brotli', value: compressed } : { encoding: 'json', value: json };
  }

  const count = Math.ceil(compressed.length / PIECE_BYTES);
  await forEachPiece(count, leftMs, (index) => {
    const bytes = compressed.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES);
    const pk = piecePkOf(head.recordId, index);
    return putItem(table, pieceItemOf(pk, head.expiresAt, bytes), leftMs());
  });
  return { encoding: 'pieces', value: count };
}

function overheadBytesOf({ schema }: Table, head: RecordHead): number {
  const { pk, canonical, graceSeconds, steps, lastAttempt } = head;
  // The last two texts are a little longer than what they add to an item.
  const text = pk + (steps ? `{"steps":${stepsJsonOf(steps)}}` : '') + (schema ? JSON.stringify(schema) : '');
  return (
    RECORD_OVERHEAD_BYTES +
    (canonical ? CANONICAL_BYTES : 0) +
    (graceSeconds ? GRACE_BYTES : 0) +
    (lastAttempt ? Buffer.byteLength(LAST_ATTEMPT + lastAttempt) : 0) +
    Buffer.byteLength(text)
  );
}

/** Gives the response's JSON, or `undefined` if it was not kept. `leftMs` is asked for each piece. */
export async function unpack(
  table: Table,
  { recordId, response }: FinishedRecord,
  leftMs: () => number,
): Promise<string | undefined> {
  if (response.encoding === 'none') return undefined;
  if (response.encoding === 'json') return response.value;
  if (response.encoding === 'brotli') return brotliDecompressSync(response.value).toString();

  const pieces: Uint8Array[] = [];
  await forEachPiece(response.value, leftMs, async (index) => {
    const bytes = (await getItem(table, piecePkOf(recordId, index), leftMs()))?.bytes?.B;
    if (!bytes) throw new Error(`Piece ${index} of the stored response is missing`);
    pieces[index] = bytes;
  });
  return brotliDecompressSync(Buffer.concat(pieces)).toString();
}

/** After a failure it starts no more calls, but waits for those in flight: none may outlive the request. */
async function forEachPiece(
  count: number,
  leftMs: () => number,
  call: (index: number) => Promise<void>,
): Promise<void> {
  const failures: unknown[] = [];
  let next = 0;
  const work = async (): Promise<void> => {
    while (next < count && failures.length === 0) {
      if (next >= PIECES_AT_ONCE && leftMs() < TOO_SHORT_MS)
        failures.push(new Error('No time is left for the pieces'));
      else await call(next++).catch((error: unknown) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: PIECES_AT_ONCE }, work));
  if (failures.length > 0) throw failures[0];
}
