// What the item of a half-done operation tells an operator: whose it is, and when it was last tried. No move depends on it.
import { digestOf } from './keys.ts';

/** The attribute's name is long so that no key or index of a user's table will have it. */
export const LAST_ATTEMPT = 'middyIdempotencyAttempt';
/** With the attribute's name. */
const MAX_BYTES = 600;
const MAX_REQUEST_ID_LENGTH = 64;

export interface LastAttempt {
  /** A request has an org, and a `once` call has a name. */
  org?: string | undefined;
  name?: string | undefined;
  key: string;
  /** On a step's item: its labels, outermost first. */
  step?: readonly string[] | undefined;
  atMs: number;
  requestId?: string | undefined;
  /** Set if the org, name or key was cut: `digestOf([pk])` for the `pk` of the request or `once` call. */
  rootDigest?: string | undefined;
}

/** Gives the attribute's value. Texts that do not fit in `roomBytes` are cut, and end with an ellipsis. */
export function encodeLastAttempt(whole: LastAttempt, rootPk: string, roomBytes = MAX_BYTES): string {
  const limitBytes = Math.min(roomBytes, MAX_BYTES) - LAST_ATTEMPT.length;
  let json = JSON.stringify(whole);
  for (let length = 256; length >= 1 && Buffer.byteLength(json) > limitBytes; length *= 0.8)
    json = JSON.stringify(shortened(whole, rootPk, Math.floor(length)));
  return json;
}

function shortened(whole: LastAttempt, rootPk: string, length: number): LastAttempt {
  const { org, name, key, step, atMs, requestId } = whole;
  // An operator needs the key more than the rest, so it may be longer.
  const owner = { org: org && cut(org, length), name: name && cut(name, length), key: cut(key, length * 2) };
  const isWhole = owner.org === org && owner.name === name && owner.key === key;
  return {
    ...owner,
    step: step?.slice(0, length).map((label) => cut(label, length)),
    atMs,
    requestId: requestId && cut(requestId, MAX_REQUEST_ID_LENGTH),
    rootDigest: isWhole ? undefined : digestOf([rootPk]),
  };
}

function cut(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text;
}

/** Gives `undefined` for an item from an earlier release, which has no such attribute, and for a damaged one. */
export function decodeLastAttempt(json: string | undefined): LastAttempt | undefined {
  try {
    const { org, name, key, step, atMs, requestId, rootDigest } = JSON.parse(json ?? '');
    const texts = [org ?? name, key, requestId ?? '', rootDigest ?? '', ...(step ?? [])];
    const isTime = typeof atMs === 'number' && !Number.isNaN(new Date(atMs).getTime());
    if (isTime && Array.isArray(step ?? []) && texts.every((text) => typeof text === 'string'))
      return { org, name, key, step, atMs, requestId, rootDigest };
  } catch {
    // The item is still listed, by its `pk`.
  }
  return undefined;
}
