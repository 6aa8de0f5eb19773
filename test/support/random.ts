import { createHash } from 'node:crypto';

/** Numbers in [0, 1) that depend only on the seed: a Weyl sequence through an integer mixer. */
export function seeded(seed) {
  let state = createHash('sha256').update(String(seed)).digest().readUInt32LE();
  const next = () => {
    state = (state + 0x9e3779b9) >>> 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  };
  return {
    next,
    chance: (probability) => next() < probability,
    between: (least, most) => least + Math.floor(next() * (most - least + 1)),
    pick: (choices) => choices[Math.floor(next() * choices.length)],
  };
}

/** Base64 of bytes that do not compress, and are the same every time. */
export function noise(characters) {
  const outputLength = Math.ceil((characters * 3) / 4);
  return createHash('shake256', { outputLength }).update('noise').digest('base64').slice(0, characters);
}
