import { CfnOutput, Duration, Fn, RemovalPolicy, Stack, type StackProps, Validations } from 'aws-cdk-lib';
import { AccessLogFormat } from 'aws-cdk-lib/aws-apigateway';
import { CorsHttpMethod, HttpApi, HttpMethod, LogGroupLogDestination } from 'aws-cdk-lib/aws-apigatewayv2';
import { HttpLambdaAuthorizer, HttpLambdaResponseType } from 'aws-cdk-lib/aws-apigatewayv2-authorizers';
import { HttpLambdaIntegration } from 'aws-cdk-lib/aws-apigatewayv2-integrations';
import { AttributeType, BillingMode, Table } from 'aws-cdk-lib/aws-dynamodb';
import { PolicyStatement } from 'aws-cdk-lib/aws-iam';
import type { NodejsFunction } from 'aws-cdk-lib/aws-lambda-nodejs';
import { LogGroup, RetentionDays } from 'aws-cdk-lib/aws-logs';
import type { Construct } from 'constructs';
import { ROUTES } from '../lambda/api/routes.ts';
import { AGENTS_TABLE, API_KEYS_TABLE, type TableSpec } from '../lambda/api/tables.ts';
import { ApiFunction } from './api-function.ts';
import { IdempotencyMonitoring, IdempotencyTable } from './index.ts';

export interface AgentsStackProps extends StackProps {
  /** Delete the tables and logs with the stack. @default false */
  readonly removeData?: boolean;
}

const ACCESS_LOG_FIELDS = [
  'requestId',
  'requestTime',
  'routeKey',
  'status',
  'responseLatency',
  'identity.sourceIp',
  'authorizer.orgId',
  'authorizer.error',
  'integrationErrorMessage',
];

/** The sample agents API. Construct ids make the logical IDs, so renaming one replaces its resources. */
export class AgentsStack extends Stack {
  private readonly dataPolicy: RemovalPolicy;

  constructor(scope: Construct, id: string, props: AgentsStackProps = {}) {
    super(scope, id, props);
    this.dataPolicy = props.removeData ? RemovalPolicy.DESTROY : RemovalPolicy.RETAIN_ON_UPDATE_OR_DELETE;

    const idempotency = new IdempotencyTable(this, 'Idempotency', { removalPolicy: this.dataPolicy });
    Validations.of(idempotency).acknowledge({
      id: 'AwsSolutions-DDB3',
      reason: 'Records live for 24 hours, and a restored copy would lack the newest, which matter most.',
    });
    const agents = this.addTable('Agents', AGENTS_TABLE);
    const apiKeys = this.addTable('ApiKeys', API_KEYS_TABLE);

    const authorizer = this.addFunction('authorizer');
    grantActions(authorizer, apiKeys, API_KEYS_TABLE, ['GetItem']);
    const api = this.addApi(authorizer);

    const namespace = `${this.stackName}/Idempotency`;
    for (const { name, method, path, agentActions, wrapped } of ROUTES) {
      const fn = this.addFunction(name);
      grantActions(fn, agents, AGENTS_TABLE, agentActions);
      if (wrapped) {
        idempotency.grantUse(fn);
        fn.addEnvironment('METRICS_NAMESPACE', namespace);
      }
      api.addRoutes({
        path,
        methods: [HttpMethod[method]],
        integration: new HttpLambdaIntegration(name, fn),
      });
    }
    new IdempotencyMonitoring(this, 'Monitoring', { namespace });

    new CfnOutput(this, 'ApiUrl', { value: api.apiEndpoint });
    new CfnOutput(this, 'ApiKeysTableArn', { value: apiKeys.tableArn });
    new CfnOutput(this, 'IdempotencyTableName', { value: idempotency.tableName });
  }

  private addTable(id: string, { partitionKey, sortKey }: TableSpec): Table {
    return new Table(this, id, {
      partitionKey: { name: partitionKey, type: AttributeType.STRING },
      sortKey: sortKey ? { name: sortKey, type: AttributeType.STRING } : undefined,
      billingMode: BillingMode.PAY_PER_REQUEST,
      pointInTimeRecoverySpecification: { pointInTimeRecoveryEnabled: true },
      removalPolicy: this.dataPolicy,
    });
  }

  private addFunction(name: string): NodejsFunction {
    const id = name.replace(/(?:^|-)(.)/g, (_, letter: string) => letter.toUpperCase());
    return new ApiFunction(this, id, { name, logRemovalPolicy: this.dataPolicy }).fn;
  }

  private addApi(authorizer: NodejsFunction): HttpApi {
    const api = new HttpApi(this, 'Api', {
      apiName: this.stackName,
      createDefaultStage: false,
      defaultAuthorizer: new HttpLambdaAuthorizer('ApiKey', authorizer, {
        responseTypes: [HttpLambdaResponseType.SIMPLE],
        // Also how long a deleted API key keeps working.
        resultsCacheTtl: Duration.minutes(1),
      }),
      corsPreflight: {
        // No cookie is involved, so a page on another origin can do nothing without an API key of its own.
        allowOrigins: ['*'],
        allowMethods: [...new Set(ROUTES.map(({ method }) => CorsHttpMethod[method]))],
        allowHeaders: ['Authorization', 'Content-Type', 'Idempotency-Key'],
        exposeHeaders: ['Idempotent-Replayed', 'Retry-After', 'X-Should-Retry', 'Location'],
        maxAge: Duration.hours(1),
      },
    });
    // Groups under /aws/vendedlogs/ share one entry in the account's log resource policy, which has a size limit.
    // The stack's UUID keeps the name clear of a group that an earlier stack of this name left behind.
    const stackUuid = Fn.select(2, Fn.split('/', this.stackId));
    const logs = new LogGroup(this, 'AccessLogs', {
      logGroupName: `/aws/vendedlogs/${this.stackName}/access-${stackUuid}`,
      retention: RetentionDays.ONE_MONTH,
      removalPolicy: this.dataPolicy,
    });
    const fields = Object.fromEntries(ACCESS_LOG_FIELDS.map((field) => [field, `$context.${field}`]));
    api.addStage('Stage', {
      stageName: '$default',
      autoDeploy: true,
      throttle: { rateLimit: 100, burstLimit: 200 },
      accessLogSettings: {
        destination: new LogGroupLogDestination(logs),
        format: AccessLogFormat.custom(JSON.stringify(fields)),
      },
    });
    return api;
  }
}

function grantActions(fn: NodejsFunction, table: Table, spec: TableSpec, actions: readonly string[]): void {
  fn.addEnvironment(spec.variable, table.tableName);
  fn.addToRolePolicy(
    new PolicyStatement({
      actions: actions.map((action) => `dynamodb:${action}`),
      resources: [table.tableArn],
    }),
  );
}
