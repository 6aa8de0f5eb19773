// The stored format, described in docs/guarantees.md. Every later release must read what this one writes.
import type { AttributeValue } from '@aws-sdk/client-dynamodb';
import type { Claim, Entry, FinishedRecord, StoredResponse } from './entry.ts';

export const FORMAT_VERSION = 1;

export type Fields = Record<string, string | number | Uint8Array>;
export type Item = Record<string, AttributeValue>;

/** The first `#` always ends the org, so no two pairs give the same text. */
export function pkOf(org: string, key: string): string {
  return `${org.replaceAll('%', '%25').replaceAll('#', '%23')}#${key}`;
}

/** It has no `#`, so no org and key can produce it. */
export function piecePkOf(recordId: string, index: number): string {
  return `piece:${recordId}:${index}`;
}

export function fieldsOf(entry: Claim | FinishedRecord): Fields {
  if (entry.state === 'running') return { formatVersion: FORMAT_VERSION, ...entry };
  const { response, ...rest } = entry;
  const fields: Fields = { formatVersion: FORMAT_VERSION, ...rest, encoding: response.encoding };
  if (response.value !== undefined) fields.response = response.value;
  return fields;
}

/** Three flat types are all that is stored, which spares every cold start the document client. */
export function itemOf(fields: Fields): Item {
  const item: Item = {};
  for (const [name, value] of Object.entries(fields)) {
    if (typeof value === 'string') item[name] = { S: value };
    else if (typeof value === 'number') item[name] = { N: String(value) };
    else item[name] = { B: value };
  }
  return item;
}

export function entryOf(item: Item): Entry {
  const pk = item.pk?.S;
  const fingerprint = item.fingerprint?.S;
  const expiresAt = Number(item.expiresAt?.N);
  const known = Number(item.formatVersion?.N) === FORMAT_VERSION;
  // A damaged fingerprint must not pass for another request's: the caller takes that 409 as final.
  if (known && pk && fingerprint?.length === 43 && Number.isFinite(expiresAt)) {
    const state = item.state?.S;
    const ownerToken = item.ownerToken?.S;
    const leaseEndsAtMs = Number(item.leaseEndsAtMs?.N);
    if (state === 'running' && ownerToken && Number.isFinite(leaseEndsAtMs)) {
      return { state, pk, fingerprint, expiresAt, ownerToken, leaseEndsAtMs };
    }
    const recordId = item.recordId?.S;
    const response = responseOf(item.encoding?.S, item.response);
    if (state === 'finished' && recordId && response) {
      return { state, pk, fingerprint, expiresAt, recordId, response };
    }
  }
  return { state: 'unreadable', expiresAt: Number.isFinite(expiresAt) ? expiresAt : Infinity };
}

function responseOf(encoding?: string, value?: AttributeValue): StoredResponse | undefined {
  if (encoding === 'json' && value?.S) return { encoding, value: value.S };
  if (encoding === 'brotli' && value?.B) return { encoding, value: value.B };
  if (encoding === 'pieces' && value?.N) return { encoding, value: Number(value.N) };
  return encoding === 'none' ? { encoding } : undefined;
}
