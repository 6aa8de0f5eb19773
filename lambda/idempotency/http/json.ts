// JSON in one spelling. JSON.parse cannot give it: it rounds numbers, and drops a repeated key in silence.

const MAX_DEPTH = 256;

/** A value with only one spelling. No group repeats, so a long one cannot overflow the regex's stack. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: JSON forbids them in a string.
const PLAIN = /"[^"\\\x00-\x1f]*"|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/y;

/**
 * The text with no whitespace, keys sorted, strings as JSON.stringify spells them, and numbers as written.
 * Gives `undefined` if it is not JSON, repeats a key, or has more than MAX_DEPTH arrays and objects open.
 */
export function canonicalJson(text: string): string | undefined {
  let at = 0;

  function peek(): string | undefined {
    while (text[at] === ' ' || text[at] === '\n' || text[at] === '\r' || text[at] === '\t') at++;
    return text[at];
  }

  function skip(character: string): boolean {
    const isNext = peek() === character;
    if (isNext) at++;
    return isNext;
  }

  function value(depth: number): string {
    if (skip('[')) return `[${joined(itemsUntil(']', depth + 1, value))}]`;
    if (skip('{')) return `{${joined(inOrder(itemsUntil('}', depth + 1, member)))}}`;
    return scalar();
  }

  function itemsUntil<T>(end: string, depth: number, read: (depth: number) => T): T[] {
    demand(depth <= MAX_DEPTH);
    if (skip(end)) return [];
    const items = [read(depth)];
    while (skip(',')) items.push(read(depth));
    demand(skip(end));
    return items;
  }

  function member(depth: number): Member {
    demand(peek() === '"');
    const key = scalar();
    demand(skip(':'));
    return { key, value: value(depth) };
  }

  function scalar(): string {
    const start = at;
    PLAIN.lastIndex = at;
    if (PLAIN.test(text)) {
      at = PLAIN.lastIndex;
      return text.slice(start, at);
    }
    demand(text[at++] === '"');
    while (at < text.length && text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
    return JSON.stringify(JSON.parse(text.slice(start, ++at)));
  }

  try {
    const canonical = value(0);
    return peek() === undefined ? canonical : undefined;
  } catch (error) {
    // By name, since under Jest the one that JSON.parse throws may come from another realm.
    if ((error as Error).name === 'SyntaxError') return undefined;
    throw error;
  }
}

interface Member {
  key: string;
  value: string;
}

function inOrder(members: Member[]): string[] {
  members.sort((one, other) => (one.key < other.key ? -1 : 1));
  return members.map(({ key, value }, index) => {
    demand(key !== members[index + 1]?.key);
    return `${key}:${value}`;
  });
}

/** `join` would copy a long value again at every level above it. `+` copies nothing, but costs memory for each item. */
function joined(items: string[]): string {
  const length = items.reduce((sum, item) => sum + item.length, 0);
  return length > 64 * items.length ? items.reduce((text, item) => `${text},${item}`) : items.join(',');
}

function demand(condition: boolean): void {
  if (!condition) throw new SyntaxError();
}
