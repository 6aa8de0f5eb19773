import { readFileSync, rmSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { AGENT, caller } from '../support/api.ts';
import { deploy } from '../support/deployment.ts';
import { captureLogs, until } from '../support/harness.ts';
import { errorReply } from '../support/proxy.ts';
import { run, succeed } from '../support/run.ts';
import { findingsOf, idOf, synthesize } from '../support/template.ts';

captureLogs();

let stack;
beforeAll(async () => {
  stack = await synthesize();
}, 240_000);
afterAll(() => rmSync(stack.folder, { recursive: true }));

describe('the template', () => {
  test('is synthesized with no warning and no cdk-nag finding', () => {
    expect(stack.output).not.toMatch(/warn|error|AwsSolutions|deprecated|feature flags/i);
  });

  test('keeps every released logical ID', () => {
    const released = JSON.parse(
      readFileSync(new URL('../fixtures/logical-ids.json', import.meta.url), 'utf8'),
    );
    expect(Object.keys({ ...stack.template.Resources, ...stack.template.Outputs })).toEqual(
      expect.arrayContaining(released),
    );
  });

  test("prints the idempotency table's name, which the command needs", () => {
    const { id } = stack.ofType('DynamoDB::Table').find((table) => table.TimeToLiveSpecification);
    expect(stack.template.Outputs.IdempotencyTableName.Value).toEqual({ Ref: id });
  });

  test('has functions on Node 24 and arm64 that end before the gateway gives up, with logs that expire', () => {
    const logGroups = stack.ofType('Logs::LogGroup');
    expect(stack.ofType('Lambda::Function')).toHaveLength(6);
    for (const fn of stack.ofType('Lambda::Function')) {
      expect(fn).toMatchObject({ Runtime: 'nodejs24.x', Architectures: ['arm64'] });
      expect(fn.Timeout).toBeLessThan(29);
      expect(logGroups.find(({ id }) => id === idOf(fn.LoggingConfig.LogGroup)).RetentionInDays).toBe(30);
    }
  });

  test('puts every route behind the authorizer, with CORS, throttling and access logs', () => {
    const [authorizer] = stack.ofType('ApiGatewayV2::Authorizer');
    expect(stack.ofType('ApiGatewayV2::Route').map((route) => idOf(route.AuthorizerId))).toEqual(
      Array(5).fill(authorizer.id),
    );
    expect(stack.ofType('ApiGatewayV2::Api')[0].CorsConfiguration).toMatchObject({
      AllowHeaders: expect.arrayContaining(['Authorization', 'Idempotency-Key']),
      ExposeHeaders: expect.arrayContaining(['Idempotent-Replayed', 'Retry-After', 'X-Should-Retry']),
    });
    expect(stack.ofType('ApiGatewayV2::Stage')).toMatchObject([
      {
        AccessLogSettings: { Format: expect.stringContaining('$context.requestId') },
        DefaultRouteSettings: { ThrottlingRateLimit: 100 },
      },
    ]);
  });

  test('keeps access logs under the vended prefix, with a name that a later stack of the same name cannot have', () => {
    const [{ AccessLogSettings }] = stack.ofType('ApiGatewayV2::Stage');
    const group = stack
      .ofType('Logs::LogGroup')
      .find(({ id }) => id === idOf(AccessLogSettings.DestinationArn));
    expect(group.LogGroupName['Fn::Join'][1]).toEqual([
      '/aws/vendedlogs/AgentsApi/access-',
      { 'Fn::Select': [2, { 'Fn::Split': ['/', { Ref: 'AWS::StackId' }] }] },
    ]);
    expect(group).toMatchObject({ RetentionInDays: 30, resource: { UpdateReplacePolicy: 'Retain' } });
  });

  test("passes CloudFormation's offline validation", () => {
    // W3005 is for a DependsOn that is not needed, which the CDK gives every function.
    const findings = findingsOf(JSON.stringify(stack.template));
    expect(findings.filter((finding) => !finding.startsWith('W3005'))).toEqual([]);
  });

  test('has no wildcard, Scan, managed policy or local API key, and keeps its data', () => {
    expect(stack.ofType('Lambda::Function').flatMap(stack.grantsOf).join()).not.toMatch(/\*|Scan/);
    expect(JSON.stringify(stack.template)).not.toMatch(/ManagedPolicyArns|local-acme/);
    expect(stack.ofType('DynamoDB::Table').map(({ resource }) => resource.DeletionPolicy)).toEqual(
      Array(3).fill('RetainExceptOnCreate'),
    );
  });
});

test('with removeData, nothing outlives the stack', async () => {
  const { folder, template } = await synthesize('-c', 'removeData=true');
  rmSync(folder, { recursive: true });
  expect(JSON.stringify(template)).not.toContain('"Retain');
}, 240_000);

describe('the bundles, under the roles and environments of the template', () => {
  async function driveEveryRoute(deployment) {
    const { id } = stack.ofType('DynamoDB::Table').find(({ id }) => id.startsWith('ApiKeys'));
    const arn = `arn:aws:dynamodb:us-east-1:000000000000:table/${deployment.prefix}${id}`;
    const apiKey = (await succeed(process.execPath, ['scripts/mint-key.ts', 'initech', arn])).trim();
    const api = caller(deployment.url, apiKey);

    // Takes a write down all of the middleware's paths: a freed key, a waiting duplicate and a replay.
    async function write(...request) {
      deployment.onCommit = () => errorReply(400, 'ValidationException');
      expect((await api(...request)).status).toBe(500);
      deployment.proxy.calls.length = 0;
      const polled = ({ input }) => input.Key?.pk;
      deployment.onCommit = (call) => until(() => deployment.proxy.calls.some(polled)).then(call.deliver);
      const [one, other] = await Promise.all([api(...request), api(...request)]);
      expect([one.body, one.replayed]).toEqual([other.body, !other.replayed]);
      return one;
    }

    const { status, body: agent } = await write('POST', '', AGENT, 'create');
    expect(status).toBe(201);
    const renamed = { ...agent, name: 'Renamed' };
    expect((await write('PATCH', `/${agent.id}`, { name: 'Renamed' }, 'rename')).body).toEqual(renamed);
    expect((await api('GET', `/${agent.id}`)).body).toEqual(renamed);
    expect((await api('GET')).body.data).toEqual([renamed]);
    expect((await api('DELETE', `/${agent.id}`)).status).toBe(204);
    expect((await caller(deployment.url, 'local-acme')('GET')).status).toBe(403);
  }

  test('serve every route, use every action that they are granted and no other, and feed the alarms', async () => {
    const deployment = await deploy(stack);
    await driveEveryRoute(deployment).finally(deployment.stop);
    expect(deployment.denied).toEqual([]);
    expect([...deployment.used].sort()).toEqual(deployment.granted.sort());

    const [{ Namespace }] = JSON.parse(deployment.output.split('\n')[0])._aws.CloudWatchMetrics;
    expect(stack.ofType('CloudWatch::Alarm')).toMatchObject(
      ['TookOver', 'Unrecorded', 'StoreUnavailable', 'OutcomeUnknown'].map((MetricName) => ({
        Namespace,
        MetricName,
        Threshold: 1,
      })),
    );
    expect(JSON.stringify(stack.ofType('CloudWatch::Dashboard'))).toMatch(/Ran.*Replayed.*Refused/);
  });

  test('fail when a granted action is taken away', async () => {
    const withheld = 'ListAgentsFunction7207178C: dynamodb:Query on Agents8DC46436';
    const deployment = await deploy(stack, withheld);
    await expect(driveEveryRoute(deployment).finally(deployment.stop)).rejects.toThrow();
    expect(deployment.denied).toEqual([withheld]);
  });
});

test('mint-key explains a missing org', async () => {
  expect(await run(process.execPath, ['scripts/mint-key.ts'])).toMatchObject({
    status: 1,
    output: expect.stringMatching(/^Usage/),
  });
});
