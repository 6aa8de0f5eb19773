// The simulation is worth what its store is worth, so both stores must pass the same tests.
import { randomUUID } from 'node:crypto';
import { describe, expect, test } from '@jest/globals';
import { NO_KEYS } from '../../lambda/idempotency/store/cipher.ts';
import { pack, unpack } from '../../lambda/idempotency/store/packing.ts';
import { put, read, release } from '../../lambda/idempotency/store/store.ts';
import { transactWithRecord } from '../../lambda/idempotency/store/transaction.ts';
import { memoryDynamoDB } from '../simulation/memory-dynamodb.ts';
import { client, TABLE } from '../support/harness.ts';
import { SCHEMA } from '../support/layout.js';
import { noise } from '../support/random.ts';

const memory = memoryDynamoDB();
const WITHIN_MS = 20_000;
const [MINE, OTHER] = ['m', 'o'].map((letter) => letter.repeat(43));

const claim = (pk, ownerToken) => ({
  state: 'running',
  pk,
  fingerprint: MINE,
  expiresAt: 100,
  ownerToken,
  leaseEndsAtMs: 50_000,
  atMostOnce: false,
});
const guarded = (pk, ownerToken) => ({ ...claim(pk, ownerToken), atMostOnce: true });
const form = (pk, ownerToken) => ({ ...claim(pk, ownerToken), canonical: MINE });
const record = (pk, recordId) => ({
  state: 'finished',
  pk,
  fingerprint: MINE,
  expiresAt: 100,
  recordId,
  response: { encoding: 'json', value: '1' },
});
const free = (nowMs, fingerprint = MINE, canonical) => ({
  requires: 'free',
  keyIds: [],
  nowMs,
  request: { fingerprint, canonical },
});
const absent = { requires: 'absent' };
const abandoned = (ownerToken) => ({ requires: 'unsealed', ownerToken });
const expired = (expiresAt) => ({ requires: 'expired', expiresAt });
const held = (ownerToken) => ({ requires: 'claim', ownerToken });

describe.each([
  ['DynamoDB Local', client, SCHEMA],
  ['the simulated store', { send: async (command) => memory.apply(command) }, undefined],
])('%s', (_, storeClient, schema) => {
  const table = { name: TABLE, client: storeClient, schema };
  const keyOf = (pk) => (schema ? { PK: `idempotency#${pk}`, SK: 'idempotency' } : { pk });
  async function keyWith(make) {
    const pk = `store#${randomUUID()}`;
    const entry = make?.(pk, 'first');
    if (entry) await put(table, entry, free(0), WITHIN_MS);
    return { pk, entry, now: () => read(table, pk, WITHIN_MS) };
  }

  const GUARDS = [
    ['absent, to any request', undefined, free(0), true],
    ['absent, to an owner', undefined, held('first'), false],
    ['a claim in its lease', claim, free(49_999), false],
    ['an abandoned claim', claim, free(50_000), true],
    ['an abandoned claim, to another fingerprint', claim, free(99_999, OTHER), false],
    ['an expired claim, to another fingerprint', claim, free(100_000, OTHER), true],
    ['a claim, to its owner', claim, held('first'), true],
    ['a claim, to another owner', claim, held('second'), false],
    ['a record', record, free(99_999), false],
    ['a record, to the owner that wrote it', record, held('first'), false],
    ['an expired record', record, free(100_000, OTHER), true],
    ['an abandoned form, to other bytes of the same form', form, free(50_000, OTHER, MINE), true],
    ['an abandoned form, to the same bytes with another meaning', form, free(50_000, MINE, OTHER), false],
    ['an abandoned claim with one hash, to the same bytes with two', claim, free(50_000, MINE, OTHER), true],
    ['an atMostOnce claim after its lease', guarded, free(99_999), false],
    ['an atMostOnce claim, to its owner', guarded, held('first'), true],
    ['absent, to a claim', undefined, absent, true],
    ['a record, to a claim', record, absent, false],
    ['the claim that was seen, to a takeover', claim, abandoned('first'), true],
    ["its successor's claim, to a takeover", claim, abandoned('second'), false],
    ['a claim that was sealed since, to a takeover', guarded, abandoned('first'), false],
    ['a claim that was recorded since, to a takeover', record, abandoned('first'), false],
    ['the expired item that was seen', record, expired(100), true],
    ['an item that has replaced the expired one', record, expired(99), false],
  ];

  test.each(GUARDS)('put: %s', async (_, make, guard, written) => {
    const { pk, entry, now } = await keyWith(make);
    expect(await put(table, claim(pk, 'next'), guard, WITHIN_MS)).toEqual({
      written,
      found: written ? undefined : entry,
    });
    expect(await now()).toEqual(written ? claim(pk, 'next') : entry);
  });

  test.each(GUARDS)('transaction: %s', async (_, make, guard, written) => {
    const { pk, entry, now } = await keyWith(make);
    const side = await keyWith();
    const writes = [{ Put: { TableName: TABLE, Item: keyOf(side.pk) } }];
    const result = await transactWithRecord(table, writes, record(pk, 'next'), guard, WITHIN_MS);
    expect(result.kind).toBe(written ? 'written' : 'guard_failed');
    expect([await now(), Boolean(await side.now())]).toEqual([written ? record(pk, 'next') : entry, written]);
  });

  test('a transaction whose own condition fails writes nothing', async () => {
    const { pk, entry, now } = await keyWith(claim);
    const writes = [
      { Put: { TableName: TABLE, Item: keyOf(randomUUID()), ConditionExpression: 'attribute_exists(pk)' } },
    ];
    const { kind, error, inDoubt } = await transactWithRecord(
      table,
      writes,
      record(pk, 'next'),
      held('first'),
      WITHIN_MS,
    );
    expect([kind, inDoubt, error.CancellationReasons[0].Code]).toEqual([
      'rejected',
      false,
      'ConditionalCheckFailed',
    ]);
    expect(await now()).toEqual(entry);
  });

  test('a transaction that arrives twice succeeds twice', async () => {
    const { pk } = await keyWith(claim);
    const twice = {
      send: async (command) =>
        (await storeClient.send(command)) && storeClient.send(new command.constructor(command.input)),
    };
    const result = await transactWithRecord(
      { ...table, client: twice },
      [],
      record(pk, 'next'),
      held('first'),
      WITHIN_MS,
    );
    expect(result.kind).toBe('written');
  });

  test.each([
    ['its own claim', claim, 'first', true],
    ["another's claim", claim, 'second', false],
    ['a record', record, 'first', false],
    ['nothing', undefined, 'first', true],
  ])('release: %s', async (_, make, ownerToken, gone) => {
    const { pk, entry, now } = await keyWith(make);
    await release(table, pk, held(ownerToken), WITHIN_MS);
    expect(await now()).toEqual(gone ? undefined : entry);
  });

  test('pieces come back whole', async () => {
    const head = record('store#pieces', randomUUID());
    const { response } = await pack(table, head, noise(1_200_000), {
      keyring: NO_KEYS,
      leftMs: () => WITHIN_MS,
    });
    expect(response).toEqual({ encoding: 'pieces', value: 3 });
    expect((await unpack(table, { ...head, response }, () => WITHIN_MS)) === noise(1_200_000)).toBe(true);
  });
});
