import { RemovalPolicy } from 'aws-cdk-lib';
import { AttributeType, BillingMode, type ITable, Table, TableEncryption } from 'aws-cdk-lib/aws-dynamodb';
import { Grant, type IGrantable } from 'aws-cdk-lib/aws-iam';
import type { IKey } from 'aws-cdk-lib/aws-kms';
import type { Construct } from 'constructs';
import { checkSchema, PK_PREFIX } from '../lambda/idempotency/store/schema.ts';
import { checkTable } from './check-table.ts';

/**
 * The props of `IdempotencyTable`.
 *
 * @example
 * const props: IdempotencyTableProps = { removalPolicy: RemovalPolicy.DESTROY };
 */
export interface IdempotencyTableProps {
  /** @default - a name that CloudFormation generates */
  readonly tableName?: string;
  /** @default RemovalPolicy.RETAIN, since a lost record lets its operation run again */
  readonly removalPolicy?: RemovalPolicy;
  /** A customer managed key for the stored responses. @default - a key that AWS owns */
  readonly encryptionKey?: IKey;
}

/** All that the middleware calls. IAM judges `commit`'s transaction by the put inside it. */
const ACTIONS = ['dynamodb:GetItem', 'dynamodb:PutItem', 'dynamodb:DeleteItem'];
const OWN_ITEMS_ONLY = { 'ForAllValues:StringLike': { 'dynamodb:LeadingKeys': [`${PK_PREFIX}*`] } };

type LambdaFunction = IGrantable & { addEnvironment(name: string, value: string): unknown };

/**
 * The middleware's table: on demand, with TTL, in one region. A global table would let two regions claim one key.
 *
 * @example
 * new IdempotencyTable(stack, 'Idempotency').grantUse(fn);
 */
export class IdempotencyTable extends Table {
  /**
   * Keeps the keys in a table that you already have: a `Table`, a `TableV2` or an imported one. `schema` names its
   * keys, both strings, and its TTL attribute. The table is not changed.
   *
   * `grantUse` on the result sets `IDEMPOTENCY_TABLE_NAME` and `IDEMPOTENCY_TABLE_SCHEMA`, and gives the function
   * only the items whose partition key starts with `idempotency#`.
   *
   * @example
   * IdempotencyTable.fromTable(appTable, { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl' }).grantUse(fn);
   */
  static fromTable(
    table: ITable,
    // Written out, because the declaration of TableSchema needs the AWS SDK's types, which a CDK app may not have.
    schema: { partitionKey: string; sortKey?: string | undefined; ttlAttribute: string },
  ): Pick<IdempotencyTable, 'grantUse'> {
    if (typeof table?.tableArn !== 'string')
      throw new TypeError('IdempotencyTable.fromTable takes the table first: fromTable(table, schema).');
    const names = checkSchema(schema, 'the second argument of IdempotencyTable.fromTable');
    checkTable(table, names);
    return {
      grantUse(fn) {
        fn.addEnvironment('IDEMPOTENCY_TABLE_SCHEMA', JSON.stringify(names));
        return grant(table, fn, OWN_ITEMS_ONLY);
      },
    };
  }

  constructor(scope: Construct, id: string, props: IdempotencyTableProps = {}) {
    super(scope, id, {
      partitionKey: { name: 'pk', type: AttributeType.STRING },
      timeToLiveAttribute: 'expiresAt',
      billingMode: BillingMode.PAY_PER_REQUEST,
      tableName: props.tableName,
      removalPolicy: props.removalPolicy ?? RemovalPolicy.RETAIN,
      encryption: props.encryptionKey && TableEncryption.CUSTOMER_MANAGED,
      encryptionKey: props.encryptionKey,
    });
  }

  /**
   * Lets a Lambda function's middleware use this table, and sets its `IDEMPOTENCY_TABLE_NAME`.
   *
   * @example
   * table.grantUse(fn);
   */
  grantUse(fn: LambdaFunction): Grant {
    return grant(this, fn);
  }
}

function grant(table: ITable, fn: LambdaFunction, conditions?: typeof OWN_ITEMS_ONLY): Grant {
  fn.addEnvironment('IDEMPOTENCY_TABLE_NAME', table.tableName);
  // DynamoDB decrypts the table's own key in the caller's name, for writes as well as reads.
  table.encryptionKey?.grant(fn, 'kms:Decrypt');
  return Grant.addToPrincipal({ grantee: fn, actions: ACTIONS, resourceArns: [table.tableArn], conditions });
}
