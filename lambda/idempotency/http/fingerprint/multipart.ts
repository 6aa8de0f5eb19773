// A multipart body (RFC 2046) without its boundary, which most clients make anew for each retry.
import { createHash } from 'node:crypto';

const [TAB, LF, CR, SPACE, DASH] = [9, 10, 13, 32, 45];

/** Gives `undefined` unless the type is multipart and names one boundary beyond doubt. */
export function boundaryOf(contentType: string | undefined): string | undefined {
  if (!contentType || !/^\s*multipart\/[^\\]*$/i.test(contentType)) return undefined;
  // Every parameter is matched, so that "boundary=" inside another one's quotes is passed over.
  const [only, another] = [...contentType.matchAll(/;\s*([^\s;=]+)=(?:"([^"]*)"|([^\s;]*))/g)].filter(
    ([, name]) => name?.toLowerCase() === 'boundary',
  );
  const boundary = only?.[2] ?? only?.[3] ?? '';
  // The standard allows 70 characters. Past 250, a search for them is no longer linear.
  return !another && /^[ -~]{1,200}$/.test(boundary) ? boundary : undefined;
}

/**
 * Hashes all that lies before, between and after the delimiters, each piece after its length, so that no byte
 * can move from one part to another unnoticed. Gives `undefined` if the body does not match its boundary, or
 * has a line that some parsers would take for a delimiter and others would not.
 */
export function formDigest(body: Buffer, boundary: string): string | undefined {
  const delimiter = Buffer.from(`\n--${boundary}`);
  const digest = createHash('sha256');
  const add = (from: number, to: number) => digest.update(`${to - from}:`).update(body.subarray(from, to));

  // Only the first delimiter may have no line before it.
  let start = 0;
  if (delimiter.subarray(1).equals(body.subarray(0, delimiter.length - 1))) {
    add(0, 0);
    start = delimiter.length - 1;
  }
  for (let at = body.indexOf(delimiter, start); at >= 0; at = body.indexOf(delimiter, start)) {
    if (body[at - 1] !== CR || (start > 0 && !endsLine(body, start))) return undefined;
    add(start, at + 1);
    start = at + delimiter.length;
  }
  const isClosed = start > 0 && body[start] === DASH && body[start + 1] === DASH && endsLine(body, start + 2);
  return isClosed ? add(start, body.length).digest('base64url') : undefined;
}

function endsLine(body: Buffer, from: number): boolean {
  let at = from;
  while (body[at] === SPACE || body[at] === TAB) at++;
  return at === body.length || (body[at] === CR && body[at + 1] === LF);
}
