// The sample's tables. The CDK stack and the local tools both create them from these descriptions.

export interface TableSpec {
  /** The environment variable that holds the table's name. */
  variable: string;
  partitionKey: string;
  sortKey?: string;
}

/** Every read and write names the caller's org in the key, so no org can reach another's agents. */
export const AGENTS_TABLE = {
  variable: 'AGENTS_TABLE_NAME',
  partitionKey: 'org',
  sortKey: 'id',
} satisfies TableSpec;
export const API_KEYS_TABLE = {
  variable: 'API_KEYS_TABLE_NAME',
  partitionKey: 'keyHash',
} satisfies TableSpec;

export function nameOf({ variable }: TableSpec): string {
  const name = process.env[variable];
  if (!name) throw new Error(`${variable} is not set.`);
  return name;
}
