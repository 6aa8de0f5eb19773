// Fits a response's JSON into the table. It is compressed, encrypted and split into pieces, each only where needed.
import { brotliCompressSync, brotliDecompressSync, constants } from 'node:zlib';
import {
  decrypt,
  type EncryptionKey,
  encrypt,
  HEADER_BYTES,
  type Keyring,
  NO_KEYS,
  TAG_BYTES,
} from './cipher.ts';
import type { FinishedRecord, PackedRecord, StoredResponse } from './entry.ts';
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

/** The first byte of what is encrypted says which of these follows it. */
const [AS_JSON, AS_BROTLI] = [0, 1];
/** With that byte, and the longer name of the attribute. */
const ENCRYPTION_BYTES = HEADER_BYTES + TAG_BYTES + 2;

export type RecordHead = Omit<FinishedRecord, 'response'>;

export interface Packing {
  keyring: Keyring;
  /** Gives an id that no other attempt can have. */
  newId(): string;
  leftMs(): number;
}

const recordOf = (head: RecordHead, response: StoredResponse): PackedRecord =>
  ({ ...head, response }) as PackedRecord;

/** It has nothing to hide, so it needs no key, and every release gives its 410. */
export const withoutResponse = (head: RecordHead): PackedRecord => recordOf(head, { encoding: 'none' });

/**
 * Pieces are written here, before their record and under its unique id. So a reader that has a record has
 * all of its pieces, and no other writer can touch them. Pieces that never get a record just expire.
 */
export async function pack(
  table: Table,
  head: RecordHead,
  json: string,
  { keyring: { encryptsWith: key }, newId, leftMs }: Packing,
): Promise<PackedRecord> {
  const compressed = compress(json, overheadBytesOf(table, head) + (key === 'none' ? 0 : ENCRYPTION_BYTES));
  if (key === 'none') {
    if (!compressed) return recordOf(head, { encoding: 'json', value: json });
    if (compressed.length <= PIECE_BYTES) return recordOf(head, { encoding: 'brotli', value: compressed });
    return recordOf(head, { encoding: 'pieces', value: await putPieces(table, head, compressed, leftMs) });
  }
  const data = Buffer.concat([Buffer.of(compressed ? AS_BROTLI : AS_JSON), compressed ?? Buffer.from(json)]);
  const whole = encrypt(key, head, newId(), data);
  const isSplit = whole.length > PIECE_BYTES;
  const pieces = isSplit ? await putPieces(table, head, whole.subarray(HEADER_BYTES), leftMs) : 0;
  const value = isSplit ? whole.subarray(0, HEADER_BYTES) : whole;
  return recordOf(head, { encoding: 'encrypted', value, keyId: key.id, pieces });
}

/** Gives nothing if the JSON fits one item, and compressing it would save no write unit. */
function compress(json: string, overheadBytes: number): Buffer | undefined {
  const unitsFor = (bytes: number): number => Math.ceil((overheadBytes + bytes) / WRITE_UNIT_BYTES);
  const jsonBytes = Buffer.byteLength(json);
  if (unitsFor(jsonBytes) === 1) return undefined;
  const compressed = brotliCompressSync(json, {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY,
      [constants.BROTLI_PARAM_SIZE_HINT]: jsonBytes,
    },
  });
  const saves = unitsFor(compressed.length) < unitsFor(jsonBytes);
  return saves || compressed.length > PIECE_BYTES ? compressed : undefined;
}

/** Gives how many there are. */
async function putPieces(
  table: Table,
  head: RecordHead,
  whole: Buffer,
  leftMs: () => number,
): Promise<number> {
  const count = Math.ceil(whole.length / PIECE_BYTES);
  await forEachPiece(count, leftMs, (index) => {
    const bytes = whole.subarray(index * PIECE_BYTES, (index + 1) * PIECE_BYTES);
    const pk = piecePkOf(head.recordId, index);
    return putItem(table, pieceItemOf(pk, head.expiresAt, bytes), leftMs());
  });
  return count;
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
  record: FinishedRecord,
  leftMs: () => number,
  keyring: Keyring = NO_KEYS,
): Promise<string | undefined> {
  const { recordId, response } = record;
  if (response.encoding === 'none') return undefined;
  if (response.encoding === 'json') return response.value;
  if (response.encoding === 'brotli') return brotliDecompressSync(response.value).toString();
  if (response.encoding === 'pieces')
    return brotliDecompressSync(
      Buffer.concat(await getPieces(table, recordId, response.value, leftMs)),
    ).toString();

  const key = keyWithId(keyring, response.keyId);
  const pieces = await getPieces(table, recordId, response.pieces, leftMs);
  const data = decrypt(key, record, Buffer.concat([response.value, ...pieces]));
  return (data[0] === AS_BROTLI ? brotliDecompressSync(data.subarray(1)) : data.subarray(1)).toString();
}

function keyWithId({ decryptsWith }: Keyring, keyId: string): EncryptionKey {
  const key = decryptsWith.find(({ id }) => id === keyId);
  if (!key) throw missingKeyError(keyId);
  return key;
}

export const missingKeyError = (keyId: string): Error =>
  new Error(`It needs the encryption key with the id ${keyId}, which "encryptWith" does not give`);

async function getPieces(
  table: Table,
  recordId: string,
  count: number,
  leftMs: () => number,
): Promise<Uint8Array[]> {
  const pieces: Uint8Array[] = [];
  await forEachPiece(count, leftMs, async (index) => {
    const bytes = (await getItem(table, piecePkOf(recordId, index), leftMs()))?.bytes?.B;
    if (!bytes) throw new Error(`Piece ${index} of the stored response is missing`);
    pieces[index] = bytes;
  });
  return pieces;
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
