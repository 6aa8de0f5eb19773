// Seeded. These call the fingerprint itself, so that thousands of requests take a moment. The alphabets are small,
// and made of what a careless encoding would confuse, so that near misses are common.
import { expect, test } from '@jest/globals';
import { fingerprintsOf } from '../../../lambda/idempotency/http/fingerprint/fingerprint.ts';
import { readRequest } from '../../../lambda/idempotency/http/lambda/event.ts';
import { event, FRONT_ENDS, inBase64, withQuery } from '../../support/events.ts';
import { seeded } from '../../support/random.ts';

async function canonicalOf(option, options) {
  const sent = event('key', options);
  return (await fingerprintsOf(option, readRequest(sent))).canonical;
}

/** Two spellings of a meaning must give one hash, and no two meanings may share it. */
async function check(option, newMeaning, spell) {
  const meanings = new Map();
  for (let round = 0; round < 2000; round++) {
    const meaning = newMeaning();
    const text = JSON.stringify(meaning);
    const canonical = await canonicalOf(option, spell(meaning));
    expect([text, await canonicalOf(option, spell(meaning))]).toEqual([text, canonical]);
    expect(meanings.get(canonical) ?? text).toBe(text);
    meanings.set(canonical, text);
  }
  expect(meanings.size).toBeGreaterThan(500);
}

function toolsFor(seed) {
  const random = seeded(seed);
  const some = (most, make) => Array.from({ length: random.between(0, most) }, make);
  const text = (alphabet, most = 2) => some(most, () => random.pick(alphabet)).join('');
  const shuffled = (items) =>
    items
      .map((item) => [random.next(), item])
      .sort(([one], [other]) => one - other)
      .map(([, item]) => item);
  const names = (alphabet) => [...new Set(some(3, () => text(alphabet)))].sort();
  return { ...random, some, text, shuffled, names };
}

test('forms match if and only if their parts do', () => {
  const { some, text, chance, between } = toolsFor('forms');
  const newParts = () => some(3, () => text(['\r\n', '--', '4:', '\xff', 'b'], 3));
  return check({}, newParts, (parts) => {
    const boundary = `${text(['-', 'b', '4:'])}x${between(0, 999)}`;
    const body = `${parts.map((part) => `--${boundary}\r\n${part}\r\n`).join('')}--${boundary}--`;
    const headers = {
      'Content-Type': `multipart/mixed; boundary=${chance(0.5) ? boundary : `"${boundary}"`}`,
    };
    return { headers, ...inBase64(Buffer.from(body, 'latin1')) };
  });
});

test('queries match if and only if each name has the same values, on any front end', () => {
  const { some, text, chance, pick, shuffled, names } = toolsFor('queries');
  const alphabet = ['a', '&', '=', ',', '+', ' ', '%', '61', 'é'];
  const newFields = () =>
    names(alphabet).map((name) => [name, [text(alphabet), ...some(1, () => text(alphabet))]]);
  const encode = (plain) =>
    encodeURIComponent(plain).replace(/a|%20/g, (found) =>
      chance(0.5) ? found : { a: '%61', '%20': '+' }[found],
    );
  // An ALB with single values drops repeats before the function sees them.
  const frontEnds = Object.keys(FRONT_ENDS).filter((via) => via !== 'ALB');
  return check({ query: true }, newFields, (fields) => {
    const queues = fields.map(([name, values]) => ({ name: encode(name), values: [...values] }));
    const turns = shuffled(queues.flatMap((queue) => queue.values.map(() => queue)));
    return withQuery(
      turns.map(({ name, values }) => `${name}=${encode(values.shift())}`).join('&'),
      pick(frontEnds),
    );
  });
});

test('JSON bodies match if and only if their values do', () => {
  const { some, text, chance, pick, shuffled, names } = toolsFor('json');
  const alphabet = ['a', '"', '\\', ',', ':', ' ', '\n', '1', '😀', '\ud800', '\ufffd', 'long'.repeat(40)];
  const newValue = (depth = 0) =>
    pick([
      () => ({ literal: pick(['1', '1.0', '1e0', '-0', '0', '11', 'true', 'null']) }),
      () => ({ string: text(alphabet) }),
      () => ({ items: depth < 3 ? some(3, () => newValue(depth + 1)) : [] }),
      () => ({ members: depth < 3 ? names(alphabet).map((name) => [name, newValue(depth + 1)]) : [] }),
    ])();
  const spaced = (token) => text([' ', '\t', '\r', '\n'], 1) + token + text([' ', '\n'], 1);
  const escaped = (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const quoted = (string) =>
    `"${[...string].map((point) => (chance(0.2) ? point.split('').map(escaped).join('') : JSON.stringify(point).slice(1, -1))).join('')}"`;
  function spell({ literal, string, items, members }) {
    if (items) return spaced(`[${items.map(spell)}]`);
    if (members)
      return spaced(
        `{${shuffled(members).map(([name, value]) => `${spaced(quoted(name))}:${spell(value)}`)}}`,
      );
    return spaced(literal ?? quoted(string));
  }
  return check({ body: 'json' }, newValue, (value) =>
    chance(0.5) ? { body: spell(value) } : inBase64(spell(value)),
  );
});

test('a body is read as JSON if and only if JSON.parse takes it', async () => {
  const { text, between } = toolsFor('damage');
  const valid = '{"key":[-10.5e+3,true,{},[null]],"other\\n":"\\u00e9"}';
  const verdicts = { true: 0, false: 0 };
  for (let round = 0; round < 4000; round++) {
    const at = between(0, valid.length);
    const body =
      valid.slice(0, at) + text([...'{}[],:"\\0.e- \t\f\u00a0'], 1) + valid.slice(at + between(0, 2));
    const isJson = await new Response(body).json().then(
      () => true,
      () => false,
    );
    const [plain, padded] = await Promise.all(
      [body, ` ${body}`].map((body) => canonicalOf({ body: 'json' }, { body })),
    );
    expect([body, plain === padded]).toEqual([body, isJson]);
    verdicts[isJson]++;
  }
  expect(Math.min(verdicts.true, verdicts.false)).toBeGreaterThan(500);
});
