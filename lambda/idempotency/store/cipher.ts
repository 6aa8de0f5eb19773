// All of the package's cryptography for stored results. docs/contributing.md has the same layout.
//
//   header   version (1 byte), key id (8), salt (32), key commitment (32)
//   body     the data under AES-256-GCM, and then its tag (16)
//
// Each record has its own AES key and nonce, so there is no limit to how many records one key may protect.
import {
  createCipheriv,
  createDecipheriv,
  createHmac,
  createSecretKey,
  hash,
  hkdfSync,
  type KeyObject,
  randomUUID,
  timingSafeEqual,
} from 'node:crypto';

export const KEY_BYTES = 32;
export const KEY_ID_BYTES = 8;
const VERSION = 1;
const SALT_AT = 1 + KEY_ID_BYTES;
const COMMITMENT_AT = SALT_AT + 32;
export const HEADER_BYTES = COMMITMENT_AT + 32;
export const TAG_BYTES = 16;
const NONCE_BYTES = 12;

export interface EncryptionKey {
  /** In hex. It is no secret. */
  readonly id: string;
  /** A `KeyObject` has its own copy of the bytes, and does not show them when it is printed. */
  readonly secret: KeyObject;
}

export interface Keyring {
  /** With `'none'`, results are stored in plain. */
  readonly encryptsWith: EncryptionKey | 'none';
  readonly decryptsWith: readonly EncryptionKey[];
}

export const NO_KEYS: Keyring = { encryptsWith: 'none', decryptsWith: [] };

/** What ties encrypted data to one record. */
export interface Binding {
  pk: string;
  recordId: string;
  fingerprint: string;
  canonical?: string | undefined;
}

export function encryptionKeyOf(bytes: Uint8Array): EncryptionKey {
  const secret = createSecretKey(bytes);
  const mac = createHmac('sha256', secret).update('middy-idempotency-key key id').digest();
  return { id: mac.toString('hex', 0, KEY_ID_BYTES), secret };
}

/** Gives the header and the body. Restored instances can share their random state, so `uniqueId` goes into the salt. */
export function encrypt(key: EncryptionKey, binding: Binding, uniqueId: string, data: Uint8Array): Buffer {
  const salt = hash('sha256', randomUUID() + randomUUID() + uniqueId, 'buffer');
  const { aesKey, nonce, commitment } = derive(key, salt, binding);
  const header = Buffer.concat([Buffer.of(VERSION), Buffer.from(key.id, 'hex'), salt, commitment]);
  const cipher = createCipheriv('aes-256-gcm', aesKey, nonce).setAAD(associatedData(header, binding));
  return Buffer.concat([header, cipher.update(data), cipher.final(), cipher.getAuthTag()]);
}

/** It gives nothing of the data unless all of it is as it was written, for this very record. */
export function decrypt(key: EncryptionKey, binding: Binding, encrypted: Buffer): Buffer {
  const header = encrypted.subarray(0, HEADER_BYTES);
  try {
    const { aesKey, nonce, commitment } = derive(key, header.subarray(SALT_AT, COMMITMENT_AT), binding);
    // GCM alone lets one body be valid under two keys.
    if (!timingSafeEqual(commitment, header.subarray(COMMITMENT_AT))) throw new Error('Another commitment');
    const decipher = createDecipheriv('aes-256-gcm', aesKey, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(associatedData(header, binding)).setAuthTag(encrypted.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(encrypted.subarray(HEADER_BYTES, -TAG_BYTES)), decipher.final()]);
  } catch {
    throw new Error('The encrypted record has been changed, or was copied from another key');
  }
}

/** The id of the key that opens what begins with these bytes, or `undefined` if they are no header of this version. */
export function keyIdIn(bytes: Uint8Array): string | undefined {
  if (bytes.length < HEADER_BYTES || bytes[0] !== VERSION) return undefined;
  return Buffer.from(bytes.subarray(1, SALT_AT)).toString('hex');
}

function derive(
  { secret }: EncryptionKey,
  salt: Uint8Array,
  { pk, recordId }: Binding,
): { aesKey: KeyObject; nonce: Buffer; commitment: Buffer } {
  // It is hashed because Node takes 1,024 bytes of info at most, and a `pk` may have twice that.
  const info = hash('sha256', JSON.stringify(['middy-idempotency-key record', pk, recordId]), 'buffer');
  const bytes = Buffer.from(hkdfSync('sha256', secret, salt, info, KEY_BYTES + NONCE_BYTES + 32));
  return {
    // Node takes twice as long to start a cipher from bare bytes.
    aesKey: createSecretKey(bytes.subarray(0, KEY_BYTES)),
    nonce: bytes.subarray(KEY_BYTES, KEY_BYTES + NONCE_BYTES),
    commitment: bytes.subarray(KEY_BYTES + NONCE_BYTES),
  };
}

function associatedData(header: Buffer, { pk, recordId, fingerprint, canonical }: Binding): Buffer {
  return Buffer.concat([header, Buffer.from(JSON.stringify([pk, recordId, fingerprint, canonical ?? null]))]);
}
