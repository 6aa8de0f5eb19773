// A request's query, in one form whichever front end delivered it.
import type { QueryPair } from '../request.ts';

/** Sorted by name. The sort is stable, so one name's values keep their order. */
export function canonicalQuery(pairs: QueryPair[]): QueryPair[] {
  return pairs.sort(([one], [other]) => (one < other ? -1 : Number(one > other)));
}

export function pairsOfText(raw: string): QueryPair[] {
  return raw
    .split('&')
    .filter((pair) => pair !== '')
    .map((pair) => [respell(pair.split('=', 1).join(), true), respell(afterFirst('=', pair), true)]);
}

/** Not URLSearchParams, which reads `%FE` and `%FF` as the same character. */
export function respell(text: string, isEncoded: boolean): string {
  try {
    return encodeURIComponent(isEncoded ? decodeURIComponent(text.replaceAll('+', ' ')) : text);
  } catch {
    return text; // It cannot pass for a result of the line above, all of which decode.
  }
}

export function afterFirst(separator: string, text: string): string {
  const at = text.indexOf(separator);
  return at < 0 ? '' : text.slice(at + 1);
}
