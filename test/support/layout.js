// The "shared table" project runs tests on a table with other keys. These let a test still say `pk` and `expiresAt`.
// They do not use the store's own mapping, so they also check it.
export const SCHEMA = globalThis.SHARED_TABLE && { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' };

export function toLayout(item) {
  if (!SCHEMA) return item;
  const { pk, expiresAt, ...rest } = item;
  return {
    ...rest,
    PK: { S: `idempotency#${pk.S}` },
    SK: { S: 'idempotency' },
    ...(expiresAt && { ttl: expiresAt }),
  };
}

export function fromLayout(item) {
  if (!SCHEMA || !item?.PK) return item;
  const { PK, SK: _, ttl, ...rest } = item;
  return { ...rest, pk: { S: PK.S.replace(/^idempotency#/, '') }, ...(ttl && { expiresAt: ttl }) };
}
