import { readFileSync } from 'node:fs';
import { describe, expect, test } from '@jest/globals';
import { context, event, FRONT_ENDS, inBase64, withQuery } from '../../support/events.ts';
import { created, operation, putItem, REUSED, refusalOf, replayOf } from '../../support/harness.ts';

const RELEASED = JSON.parse(
  readFileSync(new URL('../../fixtures/format-1-multipart.json', import.meta.url), 'utf8'),
);
const JSON_BODY = { body: 'json' };

/** Sends two requests under one key, to two instances. */
async function verdictOn(fingerprint, one, other) {
  const op = operation();
  for (const request of [one, other]) await op.instance(created, { org: 'acme', fingerprint })(request);
  expect(op.runs).toBe(1);
  const { kind, code } = op.outcomes[1];
  return { replayed: 'same', idempotency_key_reused: 'different' }[code ?? kind];
}

const field = (value, name = 'a') => `Content-Disposition: form-data; name="${name}"\r\n\r\n${value}`;
const FORM = `--@\r\n${field('é')}\r\n--@--\r\n`;
const formOf = (...parts) => `${parts.map((part) => `--@\r\n${part}\r\n`).join('')}--@--\r\n`;
/** `@` stands for the boundary. */
const form = (boundary, body = FORM, type = 'multipart/form-data; boundary=@') => ({
  headers: { 'Content-Type': type.replaceAll('@', boundary) },
  body: body.replaceAll('@', boundary),
});

describe.each(Object.keys(FRONT_ENDS))('behind %s', (via) => {
  test("a form's boundary does not count, in base64 or as text", async () => {
    const retry = form('other');
    expect(
      await verdictOn(undefined, { ...form('one'), via }, { ...retry, ...inBase64(retry.body, via) }),
    ).toBe('same');
  });

  test.each([
    ['different', 'dry_run=1', ''],
    ['different', 'a=1&a=2', 'a=2&a=1'],
    ['different', 'a=1&a=2', 'a=1,2'],
    ['different', 'a=1&b=2', 'a=1%26b%3D2'],
    ['different', 'a=x+y', 'a=x%2By'],
    ['different', 'a=%2541', 'a=A'],
    ['different', '__proto__=1', '__proto__=2'],
    ['same', 'a=1&b=2&a=3', 'b=2&a=1&a=3'],
    ['same', '%61=x+%c3%a9&b', 'a=x%20%C3%A9&b='],
  ])('with query: true, it is the %s request for ?%s and ?%s', async (verdict, one, other) => {
    expect(await verdictOn({ query: true }, withQuery(one, via), withQuery(other, via))).toBe(verdict);
  });

  test('a query reads as it does behind an HTTP API', async () => {
    const raw = 'to=a%2Bb+c%2541?&e=&x=1=2';
    expect(await verdictOn({ query: true }, withQuery(raw), withQuery(raw, via))).toBe('same');
  });
});

describe('query: true', () => {
  const lattice = (via, name, value) => ({ via, [name]: { a: value } });

  test.each([
    ['bytes that are not UTF-8', withQuery('a=%FE'), withQuery('a=%FF')],
    ['those bytes and their escaped spelling', withQuery('a=%FE', 'ALB'), withQuery('a=%25FE', 'ALB')],
    ["a REST API's earlier values", withQuery('a=1&a=3', 'REST API'), withQuery('a=2&a=3', 'REST API')],
    [
      "an ALB's values beside an empty map of lists",
      { ...withQuery('a=1', 'ALB'), multiValueQueryStringParameters: {} },
      {},
    ],
    ["VPC Lattice 1's map alone", lattice('VPC Lattice 1', 'query_string_parameters', '1'), {}],
    ["VPC Lattice 2's map alone", lattice('VPC Lattice 2', 'queryStringParameters', ['1']), {}],
    ['bodies', { body: 'one' }, { body: 'other' }],
  ])('tells apart %s', async (_, one, other) => {
    expect(await verdictOn({ query: true }, one, other)).toBe('different');
  });
});

describe('a multipart body', () => {
  test.each([
    ['a quoted boundary', FORM, 'Multipart/Form-Data;charset=utf-8; BOUNDARY="@" ; x=1'],
    ['"boundary=" in another parameter', FORM, 'multipart/related; start="; boundary=x"; boundary=@'],
    ['a preamble, padding and an epilogue', `hello\r\n--@ \t\r\n${field(1)}\r\n--@-- \r\nbye`, undefined],
    ['no last line break', FORM.trimEnd(), undefined],
    ['no part', '--@--\r\n', undefined],
    ["one boundary's text inside a part", formOf(field('one --one--\r\n-one')), undefined],
  ])('with %s matches under another boundary', async (_, body, type) => {
    expect(await verdictOn(undefined, form('one', body, type), form("(an)'other+_./:=?", body, type))).toBe(
      'same',
    );
  });

  test.each([
    ['no closing delimiter', `--@\r\n${field(1)}\r\n--@\r\n`, undefined],
    ['no delimiter', '--\r\n@', undefined],
    ['text after the closing dashes', `--@\r\n${field(1)}\r\n--@--x`, undefined],
    ['a part after the closing delimiter', FORM + FORM, undefined],
    ['a line that only starts as a delimiter', formOf(field('1\r\n--@x')), undefined],
    ['a delimiter after a bare line feed', formOf(field(`1\n--@\r\n${field(2)}`)), undefined],
    ['another boundary than it declares', FORM, 'multipart/form-data; boundary=x@'],
    ['two boundaries', FORM, 'multipart/form-data; boundary=@; boundary=x'],
    ['a type that is not multipart', FORM, 'text/plain; boundary=@'],
  ])('with %s is compared by its bytes', async (_, body, type) => {
    const one = form('one', body, type);
    expect(await verdictOn(undefined, one, form('two', body, type))).toBe('different');
    expect(await verdictOn(undefined, one, one)).toBe('same');
  });

  test.each([
    ['a value', FORM, formOf(field('e'))],
    ["a part's header", FORM, formOf(field('é', 'b'))],
    ['the order of parts', formOf(field(1), field(2)), formOf(field(2), field(1))],
    ['where a part ends', formOf(field(1), field(2)), formOf(`${field(1)}\r\n\r\n${field(2)}`)],
    ['a value that is the boundary', formOf(field('@')), formOf(field('@'))],
    ['the preamble', FORM, `\r\n${FORM}`],
    ['the epilogue', FORM, `${FORM}x`],
    ['a lone surrogate', formOf(field('\ud800')), formOf(field('\ud801'))],
  ])('differs by %s', async (_, one, other) => {
    expect(await verdictOn(undefined, form('one', one), form('two', other))).toBe('different');
  });

  test('that the first release stored still replays for the same bytes', async () => {
    const { request, item } = RELEASED;
    await putItem(item);
    const send = (sent) => operation().instance().handler(event('format-1-multipart', sent), context());
    expect(await send(request)).toEqual(replayOf(JSON.parse(item.json.S)));
    expect(refusalOf(await send(form('other')))).toEqual(REUSED);
  });

  test('is stored with the hash that the first release compares, for a rollback', async () => {
    const op = operation();
    await op.instance()(RELEASED.request);
    expect((await op.item()).fingerprint).toEqual(RELEASED.item.fingerprint);
  });
});

describe("body: 'json'", () => {
  const nested = (depth, inside = '') => '['.repeat(depth) + inside + ']'.repeat(depth);
  const request = (body) => (typeof body === 'string' ? { body } : inBase64(body));
  const bytes = (latin1) => Buffer.from(latin1, 'latin1');

  test.each([
    [
      'same',
      'whitespace and order',
      '{"a":1,"b":{"c":[],"d":{}}}',
      '{ "b":\t{"d":{ },"c":[\r\n]}, "a": 1 }\n',
    ],
    ['same', 'escapes', '{"é/":"😀\\n"}', '{"\\u00E9\\/":"\\ud83d\\uDE00\\u000a"}'],
    ['same', 'text and base64', '["é"]', Buffer.from('[ "é" ]')],
    ['same', 'a body that is not JSON', '{', '{'],
    ['same', '256 levels', nested(256), nested(256, ' ')],
    ['same', 'millions of escapes', `"${'\\n'.repeat(2e6)}"`, ` "${'\\n'.repeat(2e6)}"`],
    ['same', 'a string of megabytes', `"${'x'.repeat(5e6)}"`, ` "${'x'.repeat(5e6)}"`],
    ['same', 'a million open arrays', '['.repeat(1e6), '['.repeat(1e6)],
    ['different', '257 levels', nested(257), nested(257, ' ')],
    ['different', 'ids beyond 2^53', '[9007199254740992]', '[9007199254740993]'],
    ['different', 'spellings of a number', '[1]', '[1.0]'],
    ['different', 'the order of an array', '[1,2]', '[2,1]'],
    ['different', 'whitespace in a string', '"a b"', '"a  b"'],
    ['different', 'a repeated key and its last value', '{"a":1,"a":2}', '{"a":2}'],
    ['different', 'a key that an escape repeats', '{"a":1,"b":0,"\\u0061":2}', '{"a":1,"b":0,"a":2}'],
    ['different', 'a repeated key that ends in a backslash', '{"\\\\":1,"\\\\":2}', '{"\\\\":2,"\\\\":1}'],
    ['different', 'the key __proto__', '{"__proto__":1}', '{"__proto__":2}'],
    ['different', 'escaped lone surrogates', '"\\ud800"', '"\\ufffd"'],
    ['different', 'lone surrogates', '"\ud800"', '"\ud801"'],
    ['different', 'lone surrogates outside JSON', '\ud800', '\ufffd'],
    ['different', 'bytes that are not UTF-8', bytes('["\\/\xfe"]   '), bytes('["\\/\xff"]   ')],
    ['different', 'a byte-order mark, which JSON.parse refuses', '{}', Buffer.from('\ufeff{}')],
    ['different', 'text after the value', '{} 1', '{} 2'],
    ['different', 'no body and null', '', 'null'],
  ])('is the %s for %s', async (verdict, _, one, other) => {
    expect(await verdictOn(JSON_BODY, request(one), request(other))).toBe(verdict);
  });
});

test("with body: 'none' any body matches, a parsed one too", async () => {
  expect(await verdictOn({ body: 'none' }, { body: 'attempt 1' }, { body: { attempt: 2 } })).toBe('same');
});

test.each([{}, JSON_BODY, { body: 'none' }, { query: true }])(
  'with %j the method and the path count',
  async (option) => {
    expect(await verdictOn(option, form('one'), { ...form('one'), method: 'PATCH' })).toBe('different');
    expect(await verdictOn(option, form('one'), { ...form('one'), path: '/other' })).toBe('different');
  },
);

// Records outlive a deploy. These values were worked out from the manual's definition, not by this code.
test.each([
  [{}, form('one'), '3OxcQnSVmQ-8zmz6sV9n67FmPHCHxMeGcd-YkLLOWRE'],
  [JSON_BODY, form('two'), '3OxcQnSVmQ-8zmz6sV9n67FmPHCHxMeGcd-YkLLOWRE'],
  [
    JSON_BODY,
    { body: '{ "b": null, "a": [1.0, "\\u00e9\\u000a"] }' },
    'azP33hEeE__21AQuePu6hIYEgP8b__U3zzBC7T_cGiM',
  ],
  [JSON_BODY, { body: '{' }, '759atwgbTdKN5gl-EcWSvbrPNf11OgIuW6PduaUEEug'],
  [JSON_BODY, { body: '\ud800' }, 'gfJYLBJZAp5d1FmP7iW0mxnSwRC1zI5VdTxGIHuReTk'],
  [{ body: 'none' }, {}, 'LtMyClvMDa9oT7Gi5nKbiJD7KNVyFAKFYBYgVhPpd24'],
  [
    { body: 'none', query: true },
    withQuery('b=2&a=x+%c3%a9&b=%FF'),
    'Ct1RYbUvVBeIQP0hNAZMinR74exd52jVKNAwXXk-CPc',
  ],
  [{}, {}, undefined],
  [() => 'mine', form('one'), undefined],
])('case %#: the stored canonical hash never changes', async (fingerprint, request, canonical) => {
  const op = operation();
  await op.instance(created, { fingerprint })(request);
  expect((await op.item()).canonical?.S).toBe(canonical);
});
