// The stored format, described in docs/contributing.md. Every later release must read what this one writes.
import type { AttributeValue } from '@aws-sdk/client-dynamodb';
import type { Claim, Entry, FinishedRecord, StoredResponse } from './entry.ts';

export const FORMAT_VERSION = { N: '1' };

export type Item = Record<string, AttributeValue>;

/** Every attribute costs time in the SDK and in DynamoDB, so the state is told by which ones are there. */
export function itemOf(entry: Claim | FinishedRecord): Item {
  const item: Item = {
    pk: { S: entry.pk },
    expiresAt: { N: String(entry.expiresAt) },
    formatVersion: FORMAT_VERSION,
    fingerprint: { S: entry.fingerprint },
  };
  if (entry.canonical) item.canonical = { S: entry.canonical };
  if (entry.state === 'running') {
    item.ownerToken = { S: entry.ownerToken };
    item.leaseEndsAtMs = { N: String(entry.leaseEndsAtMs) };
    if (entry.atMostOnce) {
      // Code that knows nothing of atMostOnce reads a lease that ends with the key, and so never takes over.
      item.unknownAtMs = item.leaseEndsAtMs;
      item.leaseEndsAtMs = { N: String(entry.expiresAt * 1000) };
    }
    return item;
  }
  const { recordId, response } = entry;
  item.recordId = { S: recordId };
  if (response.encoding === 'json') item.json = { S: response.value };
  else if (response.encoding === 'brotli') item.brotli = { B: response.value };
  else item.pieces = { N: String(response.encoding === 'pieces' ? response.value : 0) };
  return item;
}

export function pieceItemOf(pk: string, expiresAt: number, bytes: Uint8Array): Item {
  return {
    pk: { S: pk },
    expiresAt: { N: String(expiresAt) },
    formatVersion: FORMAT_VERSION,
    bytes: { B: bytes },
  };
}

export function entryOf(item: Item): Entry {
  const pk = item.pk?.S;
  const fingerprint = item.fingerprint?.S;
  const canonical = item.canonical?.S;
  const expiresAt = Number(item.expiresAt?.N);
  const known = item.formatVersion?.N === FORMAT_VERSION.N;
  // A damaged fingerprint must not pass for another request's: the caller takes that 409 as final.
  const whole = fingerprint?.length === 43 && (!item.canonical || canonical?.length === 43);
  if (known && pk && whole && Number.isFinite(expiresAt)) {
    const common = { pk, fingerprint, canonical, expiresAt };
    const recordId = item.recordId?.S;
    const response = responseOf(item);
    if (recordId && response) return { state: 'finished', ...common, recordId, response };
    const ownerToken = item.ownerToken?.S;
    const atMostOnce = item.unknownAtMs !== undefined;
    const leaseEndsAtMs = Number((item.unknownAtMs ?? item.leaseEndsAtMs)?.N);
    if (ownerToken && Number.isFinite(leaseEndsAtMs))
      return { state: 'running', ...common, ownerToken, leaseEndsAtMs, atMostOnce };
  }
  return { state: 'unreadable', expiresAt: Number.isFinite(expiresAt) ? expiresAt : Infinity };
}

function responseOf({ json, brotli, pieces }: Item): StoredResponse | undefined {
  if (json?.S) return { encoding: 'json', value: json.S };
  if (brotli?.B) return { encoding: 'brotli', value: brotli.B };
  if (pieces?.N === '0') return { encoding: 'none' };
  return pieces?.N ? { encoding: 'pieces', value: Number(pieces.N) } : undefined;
}
