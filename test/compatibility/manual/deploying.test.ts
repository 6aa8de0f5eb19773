// The README's stack, the manual's additions to it, and its SAM template.
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { event } from '../../support/events.ts';
import { replayOf } from '../../support/harness.ts';
import { commandFrom, EXAMPLES, PAGES } from '../../support/manual.ts';
import { findingsOf } from '../../support/template.ts';
import {
  bundleOf,
  bundleWithEsbuild,
  callBundle,
  faultsOf,
  printedTableOf,
  project,
  propertiesOf,
  synthesize,
} from './printed.ts';

const { folder, read } = project(['refunds.ts', 'app.ts', 'in-vpc.ts']);

async function expectReplay(bundle, handler) {
  const request = event(crypto.randomUUID());
  const send = async () => (await callBundle(bundle, handler, request)).response;
  const first = await send();
  expect([first.statusCode, await send()]).toEqual([201, replayOf(first)]);
}

describe("the README's stack, in a VPC and with a destination for failed events", () => {
  let template;
  beforeAll(async () => {
    const before = `import { Vpc } from 'aws-cdk-lib/aws-ec2';
      import { SqsDestination } from 'aws-cdk-lib/aws-lambda-destinations';
      import { Queue } from 'aws-cdk-lib/aws-sqs';
      import { prepareForRds } from './in-vpc.ts';
      const [vpc, failedEvents] = [new Vpc(stack, 'Vpc'), new Queue(stack, 'FailedEvents')];`;
    const app = read('app.ts')
      .replace('const refunds', `${before}\nconst refunds`)
      .replace('entry:', `vpc, ${commandFrom('onFailure:')}, entry:`);
    writeFileSync(join(folder, 'more.ts'), `${app}\nprepareForRds(vpc, refunds);`);
    template = await synthesize(folder, 'more.ts', 'Shop');
  }, 120_000);

  test('is valid, and ends with the URL of its route', () => {
    expect(faultsOf(template)).toEqual([]);
    expect(propertiesOf(template, 'ApiGatewayV2::Route')).toMatchObject([{ RouteKey: 'POST /refunds' }]);
    expect(JSON.stringify(template.Outputs.Url.Value)).toMatch(/ApiEndpoint.*"\/refunds"/);
  });

  test("prints its table's name", () => {
    expect(printedTableOf(template)).toBe('AWS::DynamoDB::Table');
  });

  test('has a bundle that needs no other package, and replays', () => {
    const [fn] = propertiesOf(template, 'Lambda::Function');
    return expectReplay(bundleOf(folder, fn), fn.Handler);
  });

  test("reaches DynamoDB, and trusts RDS's certificates", () => {
    const [endpoint] = propertiesOf(template, 'EC2::VPCEndpoint');
    expect(JSON.stringify([endpoint.VpcEndpointType, endpoint.ServiceName])).toMatch(/Gateway.*\.dynamodb/);
    const [{ Environment }] = propertiesOf(template, 'Lambda::Function');
    expect(Environment.Variables.NODE_EXTRA_CA_CERTS).toBe('/var/runtime/ca-cert.pem');
  });

  test('keeps the events that fail', () => {
    const [{ DestinationConfig }] = propertiesOf(template, 'Lambda::EventInvokeConfig');
    expect(JSON.stringify(DestinationConfig.OnFailure)).toContain('FailedEvents');
  });
});

const CDK_STACKS = EXAMPLES.filter(({ code }) => code.includes('new NodejsFunction('));

test.each(CDK_STACKS)("$name has 512 MB, bundles the SDK and prints its table's name", ({ code }) => {
  expect(Number(/memorySize: (\d+)/.exec(code)?.[1])).toBeGreaterThanOrEqual(512);
  for (const setting of ['bundleAwsSDK: true', 'minify: true', "mainFields: ['module', 'main']"])
    expect(code).toContain(setting);
  if (code.includes('new IdempotencyTable(')) expect(code).toMatch(/new CfnOutput\(.*\.tableName/);
});

describe('the SAM template', () => {
  const [, sam] = /^```yaml\n(.*?)^```/ms.exec(PAGES.find(({ path }) => path === 'docs/deploying.md').text);
  const { Resources, Outputs } = parse(sam, { logLevel: 'error' });

  test('is valid, keeps its table, and gives the function a route and time for retries', () => {
    expect(findingsOf(sam)).toEqual([]);
    expect(Resources).toMatchObject({
      IdempotencyTable: { DeletionPolicy: 'Retain', UpdateReplacePolicy: 'Retain' },
      Refunds: { Properties: { MemorySize: 512, Timeout: 10, Events: { Post: { Type: 'HttpApi' } } } },
    });
    expect(Outputs.TableName.Value).toBe('IdempotencyTable');
  });

  test('names the handler that the printed command bundles, and that handler replays', async () => {
    const bundle = await bundleWithEsbuild(folder, 'refunds.ts');
    const { CodeUri, Handler } = Resources.Refunds.Properties;
    expect([bundle, readdirSync(bundle)]).toEqual([join(folder, CodeUri), ['refunds.js']]);
    await expectReplay(bundle, Handler);
  });

  test.each([
    ['no Transform', /^Transform.*\n/, ''],
    ['a misspelt property', 'BillingMode', 'Billing'],
  ])('would not be valid with %s', (_, right, wrong) => {
    expect(findingsOf(sam.replace(right, wrong))).not.toEqual([]);
  });
});
