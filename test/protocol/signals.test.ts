// Logs and metrics, as Lambda's own runtime clients write them.
import { randomUUID } from 'node:crypto';
import { cpSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, jest, test } from '@jest/globals';
import { logMetrics } from '../../lambda/wrap.ts';
import { ROOT, succeed } from '../support/run.ts';

const folder = mkdtempSync(join(tmpdir(), 'runtime-'));
afterAll(() => rmSync(folder, { recursive: true }));

// Each client loads a native file from beside itself, to fetch invocations. The function here takes none.
cpSync(join(ROOT, 'node_modules/ric3/dist/index.mjs'), join(folder, 'ric3.mjs'));
cpSync(join(ROOT, 'node_modules/ric4/index.mjs'), join(folder, 'ric4.mjs'));
symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
writeFileSync(join(folder, 'rapid-client.node.js'), 'module.exports = {};');
writeFileSync(
  join(folder, 'start3.mjs'),
  "import { run } from './ric3.mjs'; await run(process.env.LAMBDA_TASK_ROOT, process.env._HANDLER);",
);

describe.each([
  ['aws-lambda-ric 3', 'start3.mjs'],
  ['aws-lambda-ric 4', 'ric4.mjs'],
])('under %s', (_, entry) => {
  const key = `${randomUUID()} %s","org":"forged\\n`;
  const fields = {
    source: 'middy-idempotency-key',
    org: 'acme',
    key,
    cause: expect.stringMatching(/^ResourceNotFound/),
  };

  async function linesWith(settings) {
    const env = {
      AWS_LAMBDA_RUNTIME_API: '127.0.0.1:0',
      LAMBDA_TASK_ROOT: join(ROOT, 'test/support'),
      _HANDLER: 'runtime-function.handler',
      KEY: key,
      ...settings,
    };
    return (await succeed(process.execPath, [join(folder, entry)], { env })).trimEnd().split(/[\r\n]/);
  }

  test('in the text format, a fault is one line of JSON, and a metric is JSON alone', async () => {
    const [fault, ...metrics] = await linesWith({ AWS_LAMBDA_LOG_FORMAT: 'Text' });
    expect(JSON.parse(fault.split('\t')[3])).toMatchObject(fields);
    expect(metrics.map((line) => JSON.parse(line))).toMatchObject([{ StoreUnavailable: 1 }, { _aws: {} }]);
  });

  test.each([
    ['INFO', 'WARN'],
    ['WARN', 'WARN'],
    ['ERROR', 'ERROR'],
  ])(
    'in the JSON format at %s, a fault has fields, and only its metric is raised, to %s',
    async (least, level) => {
      const lines = await linesWith({ AWS_LAMBDA_LOG_FORMAT: 'JSON', AWS_LAMBDA_LOG_LEVEL: least });
      const [fault, faultMetric, plainMetric] = lines.map((line) => JSON.parse(line));
      expect(fault.message).toMatchObject(fields);
      expect(faultMetric).toMatchObject({
        StoreUnavailable: 1,
        level,
        timestamp: new Date(faultMetric._aws.Timestamp).toISOString(),
      });
      expect([plainMetric.org, plainMetric.level]).toEqual(['acme', undefined]);
    },
  );
});

test.each([
  [{ kind: 'ran' }, ['Ran'], undefined],
  [{ kind: 'freed' }, ['Freed'], undefined],
  [{ kind: 'refused', code: 'idempotency_key_reused' }, ['Refused'], undefined],
  [{ kind: 'unrecorded' }, ['Unrecorded'], 'WARN'],
  [{ kind: 'ran', tookOver: true, name: 'fulfil' }, ['Ran', 'TookOver'], 'WARN'],
  [{ kind: 'ran', stepUnknown: true }, ['Ran', 'OutcomeUnknown'], 'WARN'],
  [{ kind: 'refused', code: 'idempotency_outcome_unknown' }, ['Refused', 'OutcomeUnknown'], 'WARN'],
  [
    { kind: 'refused', code: 'idempotency_outcome_unknown', stepUnknown: true },
    ['Refused', 'OutcomeUnknown'],
    'WARN',
  ],
])('logMetrics counts %j as %j', (outcome, names, level) => {
  const write = jest.spyOn(process.stdout, 'write').mockImplementation(() => true);
  logMetrics('Shop')(outcome);
  const line = JSON.parse(write.mock.calls[0][0]);
  write.mockRestore();
  expect(line._aws.CloudWatchMetrics[0].Metrics.map(({ Name }) => [Name, line[Name]])).toEqual(
    names.map((name) => [name, 1]),
  );
  expect([line.level, line.name]).toEqual([level, outcome.name]);
});
