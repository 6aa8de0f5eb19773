// JSON in one spelling. JSON.parse cannot give it: it rounds numbers, and drops a repeated key in silence. This
// works on flat buffers, because a tree of 6 MB of small values would take hundreds of megabytes.
import { isUtf8 } from 'node:buffer';

const MAX_DEPTH = 256;
const [QUOTE, COMMA, BACKSLASH, BRACE] = [34, 44, 92, 123];

/** A value with only one spelling. No group repeats, so a long one cannot overflow the regex's stack. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: JSON forbids them in a string.
const PLAIN = /"[^"\\\x00-\x1f]*"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;

/**
 * The body with no whitespace, strings as JSON.stringify spells them, numbers as written, and keys in the order of
 * their bytes, quotes included. Gives `undefined` if it is not JSON, repeats a key, or is nested past MAX_DEPTH.
 */
export function canonicalJson(body: Buffer): Buffer | undefined {
  if (!isUtf8(body)) return undefined;
  // One character for each byte, so that `at` is a place in both.
  const text = body.toString('latin1');
  let at = 0;
  // The result, but for the order of keys. No new spelling is longer than the old.
  const flat = Buffer.alloc(body.length);
  let size = 0;
  const moves = new Int32Array(body.length + 1);

  function peek(): string | undefined {
    while (text[at] === ' ' || text[at] === '\n' || text[at] === '\r' || text[at] === '\t') at++;
    return text[at];
  }

  function copyUpTo(end: number): void {
    while (at < end) flat[size++] = body[at++] as number;
  }

  function take(character: string): boolean {
    const isNext = peek() === character;
    if (isNext) copyUpTo(at + 1);
    return isNext;
  }

  function value(depth: number): void {
    const close = take('[') ? ']' : take('{') ? '}' : undefined;
    if (close) items(close, depth + 1);
    else scalar();
  }

  function items(close: string, depth: number): void {
    demand(depth <= MAX_DEPTH);
    if (take(close)) return;
    const starts: number[] = [];
    do {
      if (close === '}') {
        starts.push(size - 1);
        demand(peek() === '"');
        scalar();
        demand(take(':'));
      }
      value(depth);
    } while (take(','));
    if (starts.length > 1) planOrder(flat, starts, size, moves);
    demand(take(close));
  }

  function scalar(): void {
    const start = at;
    PLAIN.lastIndex = at;
    if (PLAIN.test(text)) copyUpTo(PLAIN.lastIndex);
    else {
      demand(text[at++] === '"');
      while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
      size += flat.write(JSON.stringify(JSON.parse(body.toString('utf8', start, ++at))), size);
    }
  }

  try {
    value(0);
    return peek() === undefined ? moved(flat.subarray(0, size), moves) : undefined;
  } catch (error) {
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

/**
 * Sorts an object's members, each of which starts at its `{` or `,`. To move them now would copy a long value again
 * for every object around it. So a member's distance is added to `moves` where it starts, and taken off where it ends.
 */
function planOrder(flat: Buffer, starts: number[], end: number, moves: Int32Array): void {
  const startOf = (member: number): number => starts[member] ?? end;
  const order = starts.map((_, member) => member);
  order.sort((one, other) => compareKeys(flat, startOf(one) + 2, startOf(other) + 2));
  let place = startOf(0);
  for (const member of order) {
    const [from, to] = [startOf(member), startOf(member + 1)];
    flat[from] = member === order[0] ? BRACE : COMMA;
    (moves[from] as number) += place - from;
    (moves[to] as number) -= place - from;
    place += to - from;
  }
}

/** No sort can order two equal keys without comparing such a pair, so this is where a repeat is found. */
function compareKeys(flat: Buffer, one: number, other: number): number {
  for (let n = 0, isEscaped = false; ; n++) {
    const byte = flat[one + n] as number;
    if (byte !== flat[other + n]) return byte - (flat[other + n] as number);
    demand(byte !== QUOTE || isEscaped);
    isEscaped = byte === BACKSLASH && !isEscaped;
  }
}

/** The running sum of `moves` is how far each byte goes. */
function moved(flat: Buffer, moves: Int32Array): Buffer {
  const result = Buffer.alloc(flat.length);
  for (let at = 0, distance = 0; at < flat.length; at++) {
    distance += moves[at] as number;
    result[at + distance] = flat[at] as number;
  }
  return result;
}

function demand(condition: boolean): void {
  if (!condition) throw new SyntaxError();
}
