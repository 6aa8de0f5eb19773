// The README's stack, the manual's additions to it, and its SAM template.
import { readdirSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from '@jest/globals';
import { parse } from 'yaml';
import { context, event } from '../../support/events.ts';
import { replayOf } from '../../support/harness.ts';
import { commandFrom, EXAMPLES, PAGES } from '../../support/manual.ts';
import { ROOT, succeed } from '../../support/run.ts';
import { findingsOf } from '../../support/template.ts';
import { bundleOf, callBundle, faultsOf, project, propertiesOf, synthesize } from './printed.ts';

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
    expect(template.Resources[template.Outputs.TableName.Value.Ref].Type).toBe('AWS::DynamoDB::Table');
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

test('every function that the manual prints has at least 512 MB', () => {
  const stacks = [
    ...EXAMPLES.filter(({ code }) => code.includes('new NodejsFunction(')).map(({ code }) => code),
    ...PAGES.flatMap(({ text }) => text.match(/^```yaml\n.*?^```/gms) ?? []),
  ];
  expect(stacks.length).toBeGreaterThan(3);
  expect(stacks.filter((code) => !(/memorySize: (\d+)/i.exec(code)?.[1] >= 512))).toEqual([]);
});

describe('the SAM template', () => {
  const [, sam] = /^```yaml\n(.*?)^```/ms.exec(PAGES.find(({ path }) => path === 'docs/deploying.md').text);
  const { Resources } = parse(sam, { logLevel: 'error' });

  test('is valid, keeps its table, and gives the function a route and time for retries', () => {
    expect(findingsOf(sam)).toEqual([]);
    expect(Resources).toMatchObject({
      IdempotencyTable: { DeletionPolicy: 'Retain', UpdateReplacePolicy: 'Retain' },
      Refunds: { Properties: { Timeout: 10, Events: { Post: { Type: 'HttpApi' } } } },
    });
  });

  test('names the handler that the printed command bundles, and that handler replays', async () => {
    const args = commandFrom('npx esbuild refunds.ts').split(' ').slice(2);
    await succeed(join(ROOT, 'node_modules/.bin/esbuild'), args, { cwd: folder });
    const { CodeUri, Handler } = Resources.Refunds.Properties;
    const [file, name] = Handler.split('.');
    expect(readdirSync(join(folder, CodeUri))).toEqual([`${file}.js`]);
    // Lambda gets this folder alone, where a .js file is CommonJS.
    writeFileSync(join(folder, CodeUri, 'package.json'), '{}');
    const handler = createRequire(import.meta.url)(join(folder, CodeUri, `${file}.js`))[name];
    const request = event(crypto.randomUUID());
    const first = await handler(request, context());
    expect([first.statusCode, await handler(request, context())]).toEqual([201, replayOf(first)]);
  });

  test.each([
    ['no Transform', /^Transform.*\n/, ''],
    ['a misspelt property', 'BillingMode', 'Billing'],
  ])('would not be valid with %s', (_, right, wrong) => {
    expect(findingsOf(sam.replace(right, wrong))).not.toEqual([]);
  });
});
