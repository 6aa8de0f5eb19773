// What CDK knows about a table before it is deployed. It knows nothing about an imported one.
import { Annotations, CfnResource, Stack } from 'aws-cdk-lib';
import type { CfnGlobalTable, CfnTable, ITable } from 'aws-cdk-lib/aws-dynamodb';
import { LAST_ATTEMPT } from '../lambda/idempotency/store/last-attempt.ts';
import type { TableSchema } from '../lambda/idempotency/store/schema.ts';

const SOURCE = 'IdempotencyTable.fromTable';
const HAS_REPLICAS =
  'has replicas, so two regions could both run one key. Use an IdempotencyTable of its own.';

/** The attributes that this package stores, by type. The keys and the TTL attribute take the schema's names. */
const STORED = {
  S: ['fingerprint', 'canonical', 'steps', 'ownerToken', 'recordId', 'json', LAST_ATTEMPT],
  N: ['graceSeconds', 'formatVersion', 'leaseEndsAtMs', 'unknownAtMs', 'pieces'],
  B: ['brotli', 'bytes'],
  BOOL: ['paused'],
};

/**
 * It throws if the schema is not the table's. Replicas and indexes can be added later, so they fail the synthesis
 * instead.
 */
export function checkTable(table: ITable, { partitionKey, sortKey, ttlAttribute }: TableSchema): void {
  const [resource] = resourcesOf(table, /^AWS::DynamoDB::(Global)?Table$/) as (CfnTable | CfnGlobalTable)[];
  if (!resource) return;
  const resolve = <T>(value: unknown): T => Stack.of(table).resolve(value);
  const subject = `${SOURCE}: the table ${table.node.path}`;
  // A replica of a table in another account has no keys of its own to check.
  if ((resource as CfnGlobalTable).globalTableSourceArn) throw new Error(`${subject} ${HAS_REPLICAS}`);

  const keys = resolve<CfnTable.KeySchemaProperty[]>(resource.keySchema);
  const definitions = (): CfnTable.AttributeDefinitionProperty[] => resolve(resource.attributeDefinitions);
  const expectName = (field: string, actual: unknown, given: string | undefined): void => {
    // A name that comes from a parameter resolves to an object, and is not known until the deploy.
    if (actual === given || typeof actual === 'object' || typeof resolve(given) === 'object') return;
    const describe = (name: unknown): string => (name ? `the ${field} "${name}"` : `no ${field}`);
    throw new Error(`${subject} has ${describe(actual)}, but the schema gives ${describe(given)}.`);
  };
  const keyName = (type: string): unknown => keys.find(({ keyType }) => keyType === type)?.attributeName;
  expectName('partitionKey', keyName('HASH'), partitionKey);
  expectName('sortKey', keyName('RANGE'), sortKey);
  for (const { attributeName, attributeType } of definitions()) {
    if ([partitionKey, sortKey].includes(attributeName) && attributeType !== 'S')
      throw new Error(
        `${subject} has the key "${attributeName}" of type ${attributeType}, but it must be a string.`,
      );
  }

  const ttl = resolve<CfnTable.TimeToLiveSpecificationProperty | undefined>(resource.timeToLiveSpecification);
  if (ttl?.enabled) expectName('ttlAttribute', ttl.attributeName, ttlAttribute);
  else {
    Annotations.of(table).addWarningV2(
      'middy-idempotency-key:ttl',
      `${subject} has no TTL, so stored responses are never deleted. Set its timeToLiveAttribute to "${ttlAttribute}".`,
    );
  }

  table.node.addValidation({
    validate() {
      const faults = definitions().flatMap((definition) => indexFault(definition, ttlAttribute) ?? []);
      if (hasReplicas(table, resource)) faults.push(HAS_REPLICAS);
      return faults.map((fault) => `${subject} ${fault}`);
    },
  });
}

/** DynamoDB rejects an item that has an index's key attribute with another type than the index has. */
function indexFault(
  { attributeName, attributeType }: CfnTable.AttributeDefinitionProperty,
  ttlAttribute: string,
): string | undefined {
  const stored = Object.entries({ ...STORED, N: [...STORED.N, ttlAttribute] });
  const type = stored.find(([, names]) => names.includes(attributeName))?.[0];
  if (!type || type === attributeType) return undefined;
  return (
    `has an index on "${attributeName}" of type ${attributeType}, but this package stores that attribute as ` +
    `type ${type}, so DynamoDB would reject its writes. Use an IdempotencyTable of its own.`
  );
}

function hasReplicas(table: ITable, resource: CfnTable | CfnGlobalTable): boolean {
  // A TableV2 counts its own region among its replicas. A Table makes a custom resource for each other one.
  const regions: unknown[] = Stack.of(table).resolve((resource as CfnGlobalTable).replicas) ?? [];
  // A replica in another account shows only in the resource policy, which lets that account join.
  const isShared = JSON.stringify(regions).includes('dynamodb:AssociateTableReplica');
  return regions.length > 1 || isShared || resourcesOf(table, /^Custom::DynamoDBReplica$/).length > 0;
}

function resourcesOf(table: ITable, type: RegExp): CfnResource[] {
  return table.node
    .findAll()
    .filter(
      (child): child is CfnResource => CfnResource.isCfnResource(child) && type.test(child.cfnResourceType),
    );
}
