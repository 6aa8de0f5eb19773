// Synthesizes the sample's stack with the real CLI, and reads the template.
import { mkdtempSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from './run.ts';

export async function synthesize(...flags) {
  const folder = mkdtempSync(join(tmpdir(), 'cdk-out-'));
  const args = [
    'node_modules/aws-cdk/bin/cdk',
    'synth',
    '--quiet',
    '--strict',
    '--no-lookups',
    '--output',
    folder,
    ...flags,
  ];
  // With no credentials, the CLI does not try to look up an account.
  const env = {
    AWS_ACCESS_KEY_ID: '',
    AWS_SECRET_ACCESS_KEY: '',
    AWS_SHARED_CREDENTIALS_FILE: join(folder, 'none'),
    AWS_CONFIG_FILE: join(folder, 'none'),
  };
  const { status, output } = await run(process.execPath, args, { env });
  if (status !== 0) throw new Error(output);
  const template = JSON.parse(readFileSync(join(folder, 'AgentsApi.template.json'), 'utf8'));
  const ofType = (type) =>
    Object.entries(template.Resources)
      .filter(([, { Type }]) => Type === `AWS::${type}`)
      .map(([id, resource]) => ({ id, ...resource.Properties, resource }));

  /** Each as "action on logical ID". */
  const grantsOf = (fn) =>
    ofType('IAM::Policy')
      .filter(({ Roles }) => Roles.some(({ Ref }) => Ref === idOf(fn.Role)))
      .flatMap(({ PolicyDocument }) => PolicyDocument.Statement)
      .flatMap(({ Action, Resource }) =>
        [Action].flat().flatMap((action) => [Resource].flat().map((on) => `${action} on ${idOf(on)}`)),
      );
  return { folder, output, template, ofType, grantsOf };
}

/** The errors and warnings of the offline validator that comes inside aws-cdk-lib. It takes YAML or JSON. */
export function findingsOf(text) {
  const fromCdk = createRequire(createRequire(import.meta.url).resolve('aws-cdk-lib'));
  const { RegoEngine, TemplateContent } = fromCdk('@aws/cloudformation-validate');
  const engine = new RegoEngine();
  try {
    return engine
      .validateTemplate(new TemplateContent(text))
      .diagnostics.filter(({ severity }) => !['INFO', 'DEBUG'].includes(severity))
      .map(({ ruleId, message }) => `${ruleId}: ${message}`);
  } finally {
    engine.free();
  }
}

/** The logical ID that a value refers to. */
export function idOf(value) {
  const reference = value['Fn::Join']?.[1].findLast((part) => typeof part === 'object') ?? value;
  return reference.Ref ?? reference['Fn::GetAtt']?.[0] ?? reference;
}
