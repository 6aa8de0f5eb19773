// The `encryptWith` option: from what the user gives to the keys of one attempt. No message here quotes a key.
import { types } from 'node:util';
import type { Identity, Keys } from '../protocol/attempt.ts';
import { describe } from '../protocol/log.ts';
import { type EncryptionKey, encryptionKeyOf, KEY_BYTES, type Keyring, NO_KEYS } from '../store/cipher.ts';
import { type SharedSettings, setupError } from './options.ts';

const BASE64_KEY = /^[\w+/-]{43}=?$/;
/** What may be a key, or much of one: base64 or hex, a list of bytes, or raw bytes that were read as text. */
const KEY_LIKE = /.*\uFFFD.*|[\w+/=-]{22,}|(?:\w{1,3}[, ] ?){16,}\w*/g;

const WITHOUT_OPTION: Keys = { option: undefined, keyring: NO_KEYS };

export type KeysFor = (identity: Identity) => Keys;

/** It throws for a bad fixed key. */
export function keysFrom(option: SharedSettings['encryptWith']): KeysFor {
  if (option === undefined) return () => WITHOUT_OPTION;
  if (typeof option === 'function') return (identity) => new FetchedKeys(option, identity);
  const keyring = keyringOf(option, (fault) => setupError(`the "encryptWith" option ${fault}.`));
  const ids = keyring.decryptsWith.map(({ id }) => id);
  const keys = { option: `${keyring.encryptsWith === 'none' ? 'none' : ''} ${ids}`, keyring };
  return () => keys;
}

class FetchedKeys implements Keys {
  readonly option: (owner: never) => unknown;
  readonly #identity: Identity;
  #keyring: Keyring | undefined;

  constructor(option: FetchedKeys['option'], identity: Identity) {
    this.option = option;
    this.#identity = identity;
  }

  get keyring(): Keyring {
    if (!this.#keyring) throw new Error('The "encryptWith" function has not given its keys');
    return this.#keyring;
  }

  async fetch(withinMs: number): Promise<void> {
    if (this.#keyring) return;
    const failed = (fault: string): Error => new Error(`The "encryptWith" function ${fault}`);
    let timer: ReturnType<typeof setTimeout> | undefined;
    const given = await new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(failed(`did not answer in ${Math.round(withinMs)} ms`)), withinMs);
      this.#call().then(resolve, (error: unknown) => reject(failed(`threw ${withoutKeys(error)}`)));
    }).finally(() => clearTimeout(timer));
    this.#keyring = keyringOf(given, (fault) => failed(`gave a result that ${fault}`));
  }

  async #call(): Promise<unknown> {
    const { option } = this;
    const { org, name, key } = this.#identity;
    return option((name === undefined ? { org, key } : { name, key }) as never);
  }
}

function keyringOf(given: unknown, errorFor: (fault: string) => Error): Keyring {
  const [first, ...later]: unknown[] = Array.isArray(given) ? given : [given];
  const keyAt = (value: unknown, place: number): EncryptionKey => {
    const bytes = typeof value === 'string' && BASE64_KEY.test(value.trim()) && Buffer.from(value, 'base64');
    if (bytes) return encryptionKeyOf(bytes);
    if (types.isUint8Array(value) && value.length === KEY_BYTES) return encryptionKeyOf(value);
    const where = Array.isArray(given) ? ` in place ${place} of its list` : '';
    if (value === 'none') throw errorFor(`has 'none'${where}, and that can only come first`);
    throw errorFor(
      `has ${isBlank(value) ? 'no' : 'a bad'} key${where}. A key is 32 bytes, as a Uint8Array or in base64. Make one with: openssl rand -base64 32`,
    );
  };
  const encryptsWith = first === 'none' ? first : keyAt(first, 1);
  const others = later.flatMap((value, index) => (isBlank(value) ? [] : [keyAt(value, index + 2)]));
  return { encryptsWith, decryptsWith: encryptsWith === 'none' ? others : [encryptsWith, ...others] };
}

const isBlank = (value: unknown): boolean =>
  value === undefined || value === null || value === '' || (types.isUint8Array(value) && value.length === 0);

/** The function handles keys, so its error may quote one. The error's name is left as it is. */
function withoutKeys(error: unknown): string {
  const text = describe(error) ?? 'nothing';
  const name = /^[A-Za-z]+(Error|Exception)(: |$)/.exec(text)?.[0] ?? '';
  return name + text.slice(name.length).replace(KEY_LIKE, '[hidden]');
}
