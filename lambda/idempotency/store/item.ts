// The stored format, described in docs/contributing.md. Every later release must read what this one writes.
import type { AttributeValue } from '@aws-sdk/client-dynamodb';
import { KEY_ID_BYTES, keyIdIn } from './cipher.ts';
import type { Entry, Readable, StepList, StoredResponse } from './entry.ts';
import { isRequestPk } from './keys.ts';
import { LAST_ATTEMPT } from './last-attempt.ts';

export const FORMAT_VERSION = { N: '1' };
/** Of an item that needs an encryption key. Earlier releases answer 503 to it, and their conditions do not match it. */
const ENCRYPTED_VERSION = { N: '3' };

/** Every attribute that any item can have. A table's own keys must not take one of these names. */
export const ATTRIBUTES: readonly string[] = [
  ...['pk', 'expiresAt', 'graceSeconds', 'formatVersion', 'fingerprint', 'canonical', 'steps'],
  ...['ownerToken', 'leaseEndsAtMs', 'unknownAtMs', 'paused', LAST_ATTEMPT],
  ...['recordId', 'json', 'brotli', 'pieces', 'bytes'],
];

export type Item = Record<string, AttributeValue>;

/** Every attribute costs time in the SDK and in DynamoDB, so the state is told by which ones are there. */
export function itemOf(entry: Readable): Item {
  const item: Item = {
    pk: { S: entry.pk },
    expiresAt: { N: String(entry.expiresAt) },
    formatVersion: FORMAT_VERSION,
    fingerprint: { S: entry.fingerprint },
  };
  if (entry.canonical) item.canonical = { S: entry.canonical };
  if (entry.graceSeconds) item.graceSeconds = { N: String(entry.graceSeconds) };
  if (entry.steps) item.steps = { S: stepsJsonOf(entry.steps) };
  if (entry.lastAttempt) item[LAST_ATTEMPT] = { S: entry.lastAttempt };
  if (entry.state !== 'finished' && entry.keyIds?.length) {
    item.formatVersion = ENCRYPTED_VERSION;
    item.bytes = keyIdsValueOf(entry.keyIds);
  }
  if (entry.state === 'paused') {
    // Versions before 0.3 read a claim whose lease has ended, and so let only the same request take it.
    return {
      ...item,
      ownerToken: { S: entry.ownerToken },
      leaseEndsAtMs: { N: '0' },
      paused: { BOOL: true },
    };
  }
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
  if (entry.format === 2) item.formatVersion = { N: '2' };
  if (response.encoding === 'encrypted') {
    item.formatVersion = ENCRYPTED_VERSION;
    item.bytes = { B: response.value };
    if (response.pieces > 0) item.pieces = { N: String(response.pieces) };
  } else if (response.encoding === 'json') item.json = { S: response.value };
  else if (response.encoding === 'brotli') item.brotli = { B: response.value };
  else item.pieces = { N: String(response.encoding === 'pieces' ? response.value : 0) };
  return item;
}

/** They are sorted, so that a condition can compare two sets of them. */
export function keyIdsValueOf(keyIds: readonly string[]): AttributeValue {
  return { B: Buffer.from(keyIds.toSorted().join(''), 'hex') };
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
  const pk = item.pk?.S ?? '';
  const fingerprint = item.fingerprint?.S;
  const canonical = item.canonical?.S;
  const expiresAt = Number(item.expiresAt?.N);
  const graceSeconds = item.graceSeconds && Number(item.graceSeconds.N);
  // Only the result of a step or a `once` call has a second format.
  const format = item.recordId && item.formatVersion?.N === '2' && !isRequestPk(pk) ? 2 : undefined;
  const needsKey = item.formatVersion?.N === ENCRYPTED_VERSION.N;
  const known = format || needsKey || item.formatVersion?.N === FORMAT_VERSION.N;
  // A damaged fingerprint must not pass for another request's: the caller takes that 409 as final.
  const whole = fingerprint?.length === 43 && (!item.canonical || canonical?.length === 43);
  if (known && pk && whole && Number.isFinite(expiresAt - (graceSeconds ?? 0))) {
    const common = {
      pk,
      fingerprint,
      canonical,
      expiresAt,
      graceSeconds,
      steps: item.steps && stepsOf(item.steps),
      lastAttempt: item[LAST_ATTEMPT]?.S,
    };
    const recordId = item.recordId?.S;
    const response = needsKey ? encryptedResponseOf(item) : responseOf(item);
    if (recordId && response) return { state: 'finished', ...common, recordId, response, format };
    const keyIds = needsKey ? keyIdsOf(item) : undefined;
    const ownerToken = needsKey && !keyIds ? undefined : item.ownerToken?.S;
    if (ownerToken && item.paused?.BOOL) return { state: 'paused', ...common, ownerToken, keyIds };
    const atMostOnce = item.unknownAtMs !== undefined;
    const leaseEndsAtMs = Number((item.unknownAtMs ?? item.leaseEndsAtMs)?.N);
    if (ownerToken && Number.isFinite(leaseEndsAtMs))
      return { state: 'running', ...common, ownerToken, leaseEndsAtMs, atMostOnce, keyIds };
  }
  return { state: 'unreadable', expiresAt: Number.isFinite(expiresAt) ? expiresAt : Infinity };
}

/** `unreached` holds places in `labels`, since a second copy of them might not fit beside the response. */
export function stepsJsonOf({ labels, isIncomplete, unreached }: StepList): string {
  const texts = unreached?.map((path) => JSON.stringify(path));
  const places =
    texts && labels.flatMap((path, place) => (texts.includes(JSON.stringify(path)) ? [place] : []));
  return JSON.stringify({ labels, mayBeShort: isIncomplete, unreached: places });
}

/** No step depends on the list to be found, so a damaged one counts as incomplete. */
function stepsOf({ S = '' }: AttributeValue): StepList {
  try {
    const stored = JSON.parse(S) as { labels: unknown[][]; mayBeShort: unknown; unreached?: number[] };
    const labels = stored.labels.map((path) => path.map(String));
    const unreached = stored.unreached && labels.filter((_, place) => stored.unreached?.includes(place));
    return { labels, isIncomplete: stored.mayBeShort !== false, ...(unreached && { unreached }) };
  } catch {
    return { labels: [], isIncomplete: true };
  }
}

function keyIdsOf({ bytes }: Item): string[] | undefined {
  if (!bytes?.B?.length || bytes.B.length % KEY_ID_BYTES !== 0) return undefined;
  const all = Buffer.from(bytes.B);
  return Array.from({ length: all.length / KEY_ID_BYTES }, (_, index) =>
    all.toString('hex', index * KEY_ID_BYTES, (index + 1) * KEY_ID_BYTES),
  );
}

function encryptedResponseOf({ bytes, pieces }: Item): StoredResponse | undefined {
  const value = bytes?.B;
  const keyId = value && keyIdIn(value);
  return keyId ? { encoding: 'encrypted', value, keyId, pieces: Number(pieces?.N ?? 0) } : undefined;
}

function responseOf({ json, brotli, pieces }: Item): StoredResponse | undefined {
  if (json?.S) return { encoding: 'json', value: json.S };
  if (brotli?.B) return { encoding: 'brotli', value: brotli.B };
  if (pieces?.N === '0') return { encoding: 'none' };
  return pieces?.N ? { encoding: 'pieces', value: Number(pieces.N) } : undefined;
}
