import { RemovalPolicy } from 'aws-cdk-lib';
import { AttributeType, BillingMode, Table, TableEncryption } from 'aws-cdk-lib/aws-dynamodb';
import { Grant, type IGrantable } from 'aws-cdk-lib/aws-iam';
import type { IKey } from 'aws-cdk-lib/aws-kms';
import type { Construct } from 'constructs';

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

/** The middleware's table: on demand, with TTL, in one region. A global table would let two regions claim one key. */
export class IdempotencyTable extends Table {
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

  /** Lets a Lambda function's middleware use this table, and sets its `IDEMPOTENCY_TABLE_NAME`. */
  grantUse(fn: IGrantable & { addEnvironment(name: string, value: string): unknown }): Grant {
    fn.addEnvironment('IDEMPOTENCY_TABLE_NAME', this.tableName);
    // DynamoDB decrypts the table's own key in the caller's name, for writes as well as reads.
    this.encryptionKey?.grant(fn, 'kms:Decrypt');
    return Grant.addToPrincipal({ grantee: fn, actions: ACTIONS, resourceArns: [this.tableArn] });
  }
}
