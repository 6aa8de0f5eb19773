// What CDK knows about a table before it is deployed. It knows nothing about an imported one.
import { Annotations, CfnResource, Stack } from 'aws-cdk-lib';
import type { CfnGlobalTable, CfnTable, ITable } from 'aws-cdk-lib/aws-dynamodb';
import type { TableSchema } from '../lambda/idempotency/store/schema.ts';

const SOURCE = 'IdempotencyTable.fromTable';

/** It throws if the schema is not the table's. Replicas can be added later, so they fail the synthesis instead. */
export function checkTable(table: ITable, { partitionKey, sortKey, ttlAttribute }: TableSchema): void {
  const [resource] = resourcesOf(table, /^AWS::DynamoDB::(Global)?Table$/) as (CfnTable | CfnGlobalTable)[];
  if (!resource) return;
  const resolve = <T>(value: unknown): T => Stack.of(table).resolve(value);
  const subject = `${SOURCE}: the table ${table.node.path}`;

  const keys = resolve<CfnTable.KeySchemaProperty[]>(resource.keySchema);
  const definitions = resolve<CfnTable.AttributeDefinitionProperty[]>(resource.attributeDefinitions);
  const expectName = (field: string, actual: unknown, given: string | undefined): void => {
    // A name that comes from a parameter resolves to an object, and is not known until the deploy.
    if (actual === given || typeof actual === 'object' || typeof resolve(given) === 'object') return;
    const describe = (name: unknown): string => (name ? `the ${field} "${name}"` : `no ${field}`);
    throw new Error(`${subject} has ${describe(actual)}, but the schema gives ${describe(given)}.`);
  };
  const keyName = (type: string): unknown => keys.find(({ keyType }) => keyType === type)?.attributeName;
  expectName('partitionKey', keyName('HASH'), partitionKey);
  expectName('sortKey', keyName('RANGE'), sortKey);
  for (const { attributeName, attributeType } of definitions) {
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
      // A TableV2 counts its own region among its replicas. A Table makes a custom resource for each other one.
      const regions = resolve<unknown[] | undefined>((resource as CfnGlobalTable).replicas)?.length ?? 1;
      if (regions === 1 && resourcesOf(table, /^Custom::DynamoDBReplica$/).length === 0) return [];
      return [
        `${subject} has replicas, so two regions could both run one key. Use an IdempotencyTable of its own.`,
      ];
    },
  });
}

function resourcesOf(table: ITable, type: RegExp): CfnResource[] {
  return table.node
    .findAll()
    .filter(
      (child): child is CfnResource => CfnResource.isCfnResource(child) && type.test(child.cfnResourceType),
    );
}
